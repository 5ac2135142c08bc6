"""Split-sample intervals: select on one half of the patients, and estimate on the other.

They alone stay valid for a term *because* it was selected. The second half fits every candidate, so an error of
selection in the first cannot bias it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Flags, Ints
from ..core.errors import DataError
from ..core.notes import Note, Result
from ..data.cohort import Cohort
from ..data.resampling import FoldMaker
from ..methods.fitting import fit_sample, fit_without_selection
from ..methods.method import Method
from ..nuisance.censoring import weighted_sample
from .standard_errors import Sandwich, SandwichEstimator


@dataclass(frozen=True)
class Split(Result):
    """What the halves gave; nothing but a warning if one could not be fitted."""

    selected: tuple[Flags, ...] = ()  # per stage, on the first half
    estimates: tuple[Sandwich, ...] = ()  # on the second
    clusters: Ints | None = None  # of the second


def fit_half(method: Method, cohort: Cohort, half: int, hc3: bool, seed: int) -> Split:
    """Half 0 selects, and half 1 estimates."""
    rows = np.flatnonzero(FoldMaker(cohort, seed)("split", 2) == half)
    try:
        sample = weighted_sample(cohort.take(rows))
        if half == 0:
            return Split(selected=tuple(fit.refit.selected for fit in fit_sample(method, sample, seed)))
        fits = fit_without_selection(method, sample, seed)
        estimates = SandwichEstimator(method, sample, hc3, seed).all_stages(fits)
        return Split(estimates=tuple(estimates), clusters=sample.cohort.sampling.cluster)
    except DataError as error:
        return Split(notes=(Note("split_unavailable", error=error.parts),))


def gather_halves(halves: Sequence[Split]) -> Split:
    """Some halves as one result, which is the first failure if there is any."""
    for half in halves:
        if half.notes:
            return half
    return replace(halves[-1], selected=halves[0].selected)
