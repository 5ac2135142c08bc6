"""The test that no candidate modifies any arm's effect, as a robust score test.

A Wald test takes its variance from the model with every candidate, which has fitted away part of the very noise that
makes its estimates large. With rare flags, skewed outcomes or unequal clusters, that rejects far too often.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Flags, Floats, Ints, effective_sample_size, totals_by
from ..core.steps import Record
from ..data.layout import Layout
from ..numerics.score_test import JointTest, pooled_test, score_test, whitening_matrix
from ..numerics.solution import Solution

MOST_UNITS = 50_000  # with more, the two tests agree, and Wald's needs no further pass over the rows


@dataclass(frozen=True)
class SlopeScores(Record):
    """The total score of each blip coefficient, and their covariance. Both are zero where it is not tested."""

    totals: Floats
    covariance: Floats


def without_slopes(layout: Layout, full: Solution) -> Solution:
    """The model with every candidate, moved to where each arm's effect is the same for everybody."""
    coef = full.coef.copy()
    slopes = coef[layout.n_main :].reshape(-1, layout.n_blip)[:, 1:]
    coef[1 : layout.n_blip] += slopes.sum(axis=0) / layout.n_arms  # the mean over the arms stays as it was
    slopes[:] = 0
    return full.at(coef)


def slope_test(
    influence: Floats, cluster: Ints | None, tested: Flags, weights: Floats, n_main: int
) -> tuple[JointTest, SlopeScores]:
    """The test, from each row's influence at `without_slopes`. The main effects were fitted with these weights."""
    overfit = 1 / max(1 - n_main / effective_sample_size(weights), 0.5)
    units = (influence if cluster is None else totals_by(cluster, influence)) * tested
    return score_test(units, None, overfit=overfit), SlopeScores(units.sum(axis=0), overfit * units.T @ units)


def pooled_slope_test(copies: Sequence[SlopeScores]) -> JointTest:
    """The test over imputed copies."""
    within = np.mean([copy.covariance for copy in copies], axis=0)
    return pooled_test(np.array([copy.totals for copy in copies]) @ whitening_matrix(within))
