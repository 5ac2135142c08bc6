"""A plan's runs over time."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from ...estimators.core.errors import DataError
from ...schemas.run import Gain
from .folder import RunFolder

_MOST_RUNS = 60


@dataclass(frozen=True)
class Snapshot:
    """What the history figure shows of one run."""

    started: datetime
    n_rows: int
    gain: Gain | None
    estimates: dict[tuple[int, str, str], float]  # of the modifiers in the rule, by stage, arm and term


def read_history(runs: Path, newest: RunFolder) -> list[Snapshot]:
    """The latest runs that estimate the same effects as the newest, oldest first. Empty if they are all alike."""
    earlier = RunFolder.every(runs)[-(_MOST_RUNS - 1) :]
    history = []
    for run in [*earlier, newest]:
        with suppress(DataError):  # `verify` is the one to report damage
            if run.estimand == newest.estimand:
                history.append(_snapshot(run))
    # Compared as text, in which one NaN equals another.
    distinct = {repr((run.n_rows, run.gain, run.estimates)) for run in history}
    return history if len(distinct) > 1 else []


def _snapshot(run: RunFolder) -> Snapshot:
    modifiers = run.table("tables/coefficients").query("selected and term != 'Intercept'")
    estimates = {}
    for row in modifiers.to_dict("records"):
        estimates[row["stage"], row["arm"], row["term"]] = row["estimate"]
    return Snapshot(run.manifest.started, run.summary.n_rows, run.summary.gain, estimates)
