"""Split-sample intervals: select on one half of the patients, and estimate on the other.

They alone stay valid for a term *because* it was selected. The second half fits every candidate, so an error of
selection in the first cannot bias it.
"""

from dataclasses import dataclass

import numpy as np

from .arrays import Flags
from .cohort import Cohort
from .errors import DataError
from .inference import infer_stages
from .method import Method
from .records import Note, Result, Sandwich
from .resampling import fold_maker


@dataclass(frozen=True)
class Split(Result):
    selected: tuple[Flags, ...] = ()  # per stage, on the first half
    estimates: tuple[Sandwich, ...] = ()  # on the second
    clusters: np.ndarray | None = None  # of the second


def split_sample(method: Method, cohort: Cohort, corrected: bool, seed: int) -> Split:
    first = fold_maker(cohort, seed)("split", 2) == 0
    try:
        chosen, second = (
            method.fit_cohort(cohort.take(np.flatnonzero(first)), seed),
            cohort.take(np.flatnonzero(~first)),
        )
        estimates = infer_stages(method, second, method.fit_cohort(second, seed), corrected, seed)
    except DataError as error:
        return Split(notes=(Note("split_unavailable", f"Half of the patients could not be fitted. {error}"),))
    return Split(tuple(fit.refit.selected for fit in chosen), tuple(estimates), second.cluster)
