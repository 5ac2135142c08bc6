"""The bootstrap: every replicate repeats the whole fit, selection included."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .arrays import Flags, Floats
from .cohort import Cohort
from .errors import DataError
from .method import Method
from .records import Note, Result
from .resampling import Resampler, step_rng


@dataclass(frozen=True)
class Replicates(Result):
    """Per stage, arrays of shape (replicates that could be fitted, arms - 1, 1 + modifiers)."""

    coefs: tuple[Floats, ...]
    selected: tuple[Flags, ...]
    attempted: int


def run_replicates(method: Method, cohort: Cohort, seed: int, numbers: range) -> Replicates:
    resampler, refits = Resampler(cohort), []
    for number in numbers:
        try:
            fits = method.fit_stages(resampler.resample(step_rng(seed, "bootstrap", number)), seed)
        except DataError:  # such as a resample without events in an arm; `gather` reports how many
            continue
        refits.append([fit.refit for fit in fits])
    coefs, selected = [], []
    for index, stage in enumerate(cohort.stages):
        shape = len(refits), len(stage.arms) - 1, 1 + len(stage.forced)
        coefs.append(np.array([refit[index].score.coef for refit in refits], float).reshape(shape))
        selected.append(np.array([refit[index].selected for refit in refits], bool).reshape(shape))
    return Replicates(tuple(coefs), tuple(selected), len(numbers))


def gather(chunks: Sequence[Replicates]) -> Replicates:
    coefs = tuple(map(np.concatenate, zip(*(chunk.coefs for chunk in chunks), strict=True)))
    selected = tuple(map(np.concatenate, zip(*(chunk.selected for chunk in chunks), strict=True)))
    attempted = sum(chunk.attempted for chunk in chunks)
    failed = attempted - len(coefs[0])
    message = f"{failed} of {attempted} bootstrap replicates could not be fitted, and were left out."
    notes = (Note("bootstrap_failures", message),) if failed else ()
    return Replicates(coefs, selected, attempted, notes=notes)
