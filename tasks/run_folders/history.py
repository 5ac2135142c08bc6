"""A plan's runs over time."""

from dataclasses import dataclass
from datetime import datetime

from ...estimators.core.errors import BlipflowError
from ...schemas.run import Monitoring
from .folder import RunFolder
from .series import next_look, question_of

_MOST_RUNS = 60


@dataclass(frozen=True)
class Snapshot:
    """What the history shows of one run."""

    started: datetime
    n_rows: int
    monitoring: Monitoring
    # Of the modifiers in the rule, by stage, arm and term. None if they are on another scale than the newest run's.
    estimates: dict[tuple[int, str, str], float] | None


def read_history(earlier: list[RunFolder], newest: RunFolder) -> list[Snapshot]:
    """The latest runs of the newest run's series, ending with that run. Both lists are oldest first."""
    history = []
    last = None
    n_damaged = 0  # since `last`
    for run in _earlier_in_series(earlier, newest):
        try:
            monitoring = run.summary.monitoring or next_look(run, last, n_damaged)
            history.append(_snapshot(run, monitoring, newest))
        except BlipflowError:  # `verify` is the one to report damage
            n_damaged += 1
        else:
            last, n_damaged = (run, monitoring), 0
    history.append(_snapshot(newest, next_look(newest, last, n_damaged), newest))
    return history[-_MOST_RUNS:]


def has_varied(history: list[Snapshot]) -> bool:
    """Whether the runs are not all alike."""
    # Compared as text, in which one NaN equals another.
    shown = {repr((run.n_rows, run.monitoring.average_effects, run.monitoring.gain, run.estimates)) for run in history}
    return len(shown) > 1


def _earlier_in_series(earlier: list[RunFolder], newest: RunFolder) -> list[RunFolder]:
    """Enough of the series to show, oldest first. It goes back to a run that records its look, or to the beginning."""
    question = question_of(newest)
    series = []
    for run in reversed(earlier):
        try:
            if question_of(run) != question:
                continue
            is_recorded = run.summary.monitoring is not None
        except BlipflowError:  # it may be of the series
            is_recorded = False
        series.append(run)
        if is_recorded and len(series) >= _MOST_RUNS - 1:
            break
    return series[::-1]


def _snapshot(run: RunFolder, monitoring: Monitoring, newest: RunFolder) -> Snapshot:
    estimates = None
    if run.estimand == newest.estimand:
        modifiers = run.shared_table("coefficients").query("selected and term != 'Intercept'")
        estimates = {(row["stage"], row["arm"], row["term"]): row["estimate"] for row in modifiers.to_dict("records")}
    return Snapshot(run.manifest.started, run.summary.n_rows, monitoring, estimates)
