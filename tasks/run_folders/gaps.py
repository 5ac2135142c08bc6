"""Runs that a plan has published, and that its folder no longer holds."""

from dataclasses import dataclass
from pathlib import Path

from ...estimators.core.errors import DataError
from .folder import RunFolder
from .journal import published_ids

_REMOVED = "-removed.txt"  # ends the name of the file in which somebody accounts for a run


@dataclass(frozen=True)
class Absent:
    """Their ids."""

    archived: list[str]  # older than every run that is left
    between: list[str]
    latest: list[str]  # newer than every run that is left


def absent_runs(run: RunFolder) -> Absent:
    """What is absent from the folder that holds this run, by the ledger and by the manifests' links."""
    folder = run.path.resolve().parent
    if not run.is_of_plan(folder.name):  # a few runs that were copied somewhere are no series
        return Absent([], [], [])
    runs = [run, *RunFolder.every(folder)]
    present = {each.run_id for each in runs}
    accounted_for = {path.name.removesuffix(_REMOVED) for path in folder.glob(f"*{_REMOVED}")}
    ledger = published_ids(folder)
    known = sorted({*ledger, *present, *(each.previous_id for each in runs if each.previous_id)})
    # The ledger's order holds even if the clock was wrong. It fills the places that its runs have by their ids.
    in_ledger, as_published = set(ledger), iter(dict.fromkeys(ledger))
    order = [next(as_published) if run_id in in_ledger else run_id for run_id in known]
    places = [place for place, run_id in enumerate(order) if run_id in present]
    parts = order[: places[0]], order[places[0] : places[-1]], order[places[-1] :]
    no_loss = present | accounted_for
    return Absent(*([run_id for run_id in part if run_id not in no_loss] for part in parts))


def require_present(run_ids: list[str]) -> None:
    """Raise a `DataError` that names these absent runs, if there are any."""
    if run_ids:
        listing = "".join(f"\n- Run {run_id} is missing." for run_id in run_ids)
        raise DataError(
            f"The plan's runs are not all there:{listing}\n"
            f"Restore each, or say why it was removed in a file RUN_ID{_REMOVED} in the plan's folder."
        )


def named_run(path: Path) -> RunFolder:
    """As `RunFolder.named`, except that an older run does not stand in for a plan's latest that was deleted."""
    run = RunFolder.named(path)
    if run.path != path:
        require_present(absent_runs(run).latest)
    return run
