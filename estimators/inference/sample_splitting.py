"""Split-sample intervals: select on one half of the patients, and estimate on the other.

They alone stay valid for a term *because* it was selected. The second half fits every candidate, so an error of
selection in the first cannot bias it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Flags
from ..core.errors import DataError
from ..core.notes import Note, Result
from ..data.cohort import Cohort
from ..data.resampling import fold_maker
from ..methods.method import Method
from ..methods.step_results import Sandwich
from .standard_errors import infer_stages


@dataclass(frozen=True)
class Split(Result):
    selected: tuple[Flags, ...] = ()  # per stage, on the first half
    estimates: tuple[Sandwich, ...] = ()  # on the second
    clusters: np.ndarray | None = None  # of the second


def split_sample(method: Method, cohort: Cohort, hc3: bool, seed: int) -> Split:
    return gather_halves([fit_half(method, cohort, half, hc3, seed) for half in range(2)])


def fit_half(method: Method, cohort: Cohort, half: int, hc3: bool, seed: int) -> Split:
    part = cohort.take(np.flatnonzero(fold_maker(cohort, seed)("split", 2) == half))
    try:
        fits = method.fit_cohort(part, seed, select=half == 0)
        if half == 0:
            return Split(selected=tuple(fit.refit.selected for fit in fits))
        return Split(estimates=tuple(infer_stages(method, part, fits, hc3, seed)), clusters=part.cluster)
    except DataError as error:
        return Split(notes=(Note("split_unavailable", f"Half of the patients could not be fitted. {error}"),))


def gather_halves(halves: Sequence[Split]) -> Split:
    first, second = halves
    return next((half for half in halves if half.notes), replace(second, selected=first.selected))
