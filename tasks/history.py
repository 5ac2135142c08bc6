"""A plan's runs over time."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from ..estimators.errors import DataError
from ..schemas.run import Gain
from .run_folder import RunFolder

_MOST_RUNS = 60


@dataclass(frozen=True)
class Snapshot:
    started: datetime
    n_rows: int
    gain: Gain | None
    estimates: dict[tuple[int, str, str], float]  # of the modifiers in the rule, by stage, arm and term


def read_history(runs: Path, newest: RunFolder) -> list[Snapshot]:
    """The latest runs that estimate the same effects as the newest, oldest first. Empty if they are all alike."""
    history = []
    for run in [*RunFolder.every(runs)[1 - _MOST_RUNS :], newest]:
        with suppress(DataError):  # `verify` is the one to report damage
            if run.estimand == newest.estimand:
                rows = run.table("tables/coefficients").query("selected and term != 'Intercept'").to_dict("records")
                estimates = {(row["stage"], row["arm"], row["term"]): row["estimate"] for row in rows}
                history.append(Snapshot(run.manifest.started, run.summary.n_rows, run.summary.gain, estimates))
    return history if len({repr((run.n_rows, run.gain, run.estimates)) for run in history}) > 1 else []
