"""The notices that a finished run gives rise to."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta

from ...estimators.core.errors import BlipflowError
from ..run_folders.changes import changed_plan_keys
from ..run_folders.folder import RunFolder
from .outbox import Notice


def notices_of(new: RunFolder, earlier: list[RunFolder]) -> Iterator[Notice]:
    """Whether the rule changed, and whether the extract has stopped growing. `earlier` is oldest first."""
    summary = new.summary
    if summary.rule_changed:
        yield Notice(
            key=f"{summary.run_id}-changed",
            event="rule.changed",
            plan=summary.name,
            payload={
                "rule": summary.rule,
                "changes": summary.changes,
                "cautions": summary.cautions,
                "report": str(summary.report),
            },
            flow_run=new.manifest.prefect_flow_run,
            run_id=summary.run_id,
        )
    with suppress(BlipflowError):  # an earlier run is damaged, which `rule.changed` has said
        if earlier and (notice := _stall(new, earlier)):
            yield notice


def _stall(new: RunFolder, earlier: list[RunFolder]) -> Notice | None:
    """The notice is keyed by the run that last found more rows, so a stall gives one however long it lasts."""
    grown = _last_to_grow([*earlier, new])
    days = new.plan.data.stalled_after
    if grown is new or new.manifest.started - grown.manifest.finished < timedelta(days=days):
        return None
    if _was_edited(earlier[-1], new):  # somebody is at work on the plan, and expects the same extract
        return None
    same_file = new.manifest.input.has_content_of(earlier[-1].manifest.input)
    message = f"The rows analysed have not grown since the run of {grown.manifest.started:%d %B %Y at %H:%M} UTC. " + (
        "The extract is the same as in the last run." if same_file else "The extract has changed in other ways."
    )
    return Notice(
        key=f"{grown.run_id}-stalled",
        event="extract.stalled",
        plan=new.summary.name,
        payload={"message": message, "rows": new.summary.n_rows},
        flow_run=new.manifest.prefect_flow_run,
        run_id=new.run_id,
    )


def _last_to_grow(runs: list[RunFolder]) -> RunFolder:
    """The latest run with more rows than the one before it, or else the first."""
    for position in range(len(runs) - 1, 0, -1):
        if runs[position].summary.n_rows > runs[position - 1].summary.n_rows:
            return runs[position]
    return runs[0]


def _was_edited(last: RunFolder, new: RunFolder) -> bool:
    if last.manifest.plan_sha256 == new.manifest.plan_sha256:
        return False
    return bool(changed_plan_keys(last.plan, new.plan))
