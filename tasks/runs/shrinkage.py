"""Holding back an extract that is much smaller than it was. A file that was cut short may pass every check."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ...estimators.core.errors import DataError, PlanError
from ...estimators.spec.disclosure import Disclosure
from ...schemas.data import Data, Table
from ...schemas.plan import Plan
from ...schemas.run import Acceptance, Input, Sizes
from .folder import SIZES, RunFolder, read_json
from .journal import own_account

_SHARP_SHARE = 0.1
_SHARP_ROWS = 10  # so that a few withdrawals, or corrections to a sparse column, stop nothing
_MOST_LISTED = 8


class Intake(NamedTuple):
    """What one run read, or is reading."""

    plan: Plan
    input: Input
    sizes: Sizes
    runs: Path  # where the plan's runs were at the time


class Count(NamedTuple):
    """A number of rows that means the same in two runs."""

    what: str
    before: int
    now: int

    @property
    def fell_sharply(self) -> bool:
        """Whether it fell by over a tenth, and by ten rows or more."""
        lost = self.before - self.now
        return lost > _SHARP_SHARE * self.before and lost >= _SHARP_ROWS

    def sentence(self, disclosure: Disclosure) -> str:
        """Under a threshold no count is given, as a suppressed one might follow from it."""
        if disclosure.threshold:
            return f"{self.what} fell by about {round(100 * (1 - self.now / self.before), -1):.0f}%"
        return f"{self.what} fell from {self.before:,} to {self.now:,}"


def require_no_shrinkage(new: Intake, reason: str) -> Acceptance | None:
    """Raise a `DataError` if the extract has shrunk sharply, unless its owner gives a reason for accepting it."""
    falls = _sharp_falls(new)
    if not falls:
        return None
    if reason.strip():
        return Acceptance(reason=reason.strip(), account=own_account(), falls=falls)
    listing = "".join(f"\n- {line}" for line in falls)
    raise DataError(
        f"The extract has shrunk, so nothing was published and the last rule stands:{listing}\n"
        "If it was cut short, renew it. If it is right, run once with --accept-smaller and your reason, or give that "
        "as `accept_smaller` in Prefect's form or to `analyze`."
    )


def _sharp_falls(new: Intake) -> list[str]:
    """A sentence for each count that is far below its highest, so that many small losses add up to a large one."""
    highest: dict[str, tuple[Count, str]] = {}
    for run, old in _earlier_intakes(new):
        counts = list(_comparable_counts(old, new))
        if not new.input.has_content_of(old.input):  # or only the way of reading it has changed
            for count in counts:
                if count.what not in highest or count.before > highest[count.what][0].before:
                    highest[count.what] = count, run.run_id
        # An accepted extract sets a new level. So does one from a release that did not ask.
        if counts and (run.manifest.accepted or SIZES not in run.manifest.artifacts):
            break
    sharp = [(count, run_id) for count, run_id in highest.values() if count.fell_sharply]
    return [f"{count.sentence(new.plan.disclosure)} since run {run_id}." for count, run_id in sharp[:_MOST_LISTED]]


def _earlier_intakes(new: Intake) -> Iterator[tuple[RunFolder, Intake]]:
    """The plan's runs, the latest first. One whose counts are lost is passed over."""
    plans: dict[str, Plan] = {}  # by hash, as years of runs may share one
    for run in reversed(RunFolder.every(new.runs)):
        with suppress(DataError):
            key = run.manifest.plan_sha256
            try:
                plans[key] = plans.get(key) or run.plan
            except PlanError:  # nothing shows that it was another, and asking the owner is the safer mistake
                plans[key] = new.plan
            yield run, Intake(plans[key], run.manifest.input, _sizes_of(run), run.summary.run_dir.parent)


def _sizes_of(run: RunFolder) -> Sizes:
    """The sizes that a run stored, or else the least that its cohort flow shows them to have been."""
    with suppress(DataError):
        return read_json(run.path / SIZES, Sizes)
    counts = [run.summary.n_rows]
    with suppress(DataError):
        counts += list(run.table("tables/cohort")["rows"].dropna())
    return Sizes(rows=max(counts), eligible=run.summary.n_rows)


def _comparable_counts(old: Intake, new: Intake) -> Iterator[Count]:
    """The counts that no change of the plan can have altered."""
    before, now = old.plan.data, new.plan.data
    old_tables, new_tables = before.tables or {}, now.tables or {}
    same_tables = [
        name
        for name in new_tables
        if name in old_tables and _names(old_tables[name], old.runs) & _names(new_tables[name], new.runs)
    ]
    for name in same_tables:
        if name in old.sizes.tables and name in new.sizes.tables:
            yield Count(f"The rows of the table '{name}'", old.sizes.tables[name], new.sizes.tables[name])

    if now.tables:
        is_same_source = len(same_tables) == len(new_tables)
    elif now.connection:
        is_same_source = now.connection == before.connection
    else:  # a pattern's newest match is the same source, and so is the file that it matched when that is named
        is_same_source = _names(before, old.runs) & _names(now, new.runs) or old.input.source == new.input.source
    if not is_same_source or (before.query, before.sheet) != (now.query, now.sheet):
        return
    rows = Count("The rows of the extract", old.sizes.rows, new.sizes.rows)
    yield rows
    if rows.fell_sharply or before.reading != now.reading:  # the first would make the rest mere repetition
        return
    for name, count in new.sizes.filled.items():
        if name in old.sizes.filled:
            yield Count(f"The rows with a value of '{name}'", old.sizes.filled[name], count)
    if (old.plan.derive, old.plan.specification) == (new.plan.derive, new.plan.specification):
        yield Count("The rows left after exclusions", old.sizes.eligible, new.sizes.eligible)


def _names(file: Data | Table, runs: Path) -> set[tuple[object, ...]]:
    """What a file or pattern is known by: its place, and its way from the runs, which survives a move of both."""
    if not file.source:
        return set()
    place = Path(file.source)
    ways = [(steps, place.relative_to(up), file.sheet) for steps, up in enumerate(runs.parents) if up in place.parents]
    return {(file.source, file.sheet), *ways[:1]}
