"""A quick check of a simple model: would any one step, bend or product clearly improve it?

It costs little more than the model itself, and spares data that look simple the cost of cross-fitting a stack.
"""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats
from ...data.sampling import Sampling
from ...numerics.cuts import Cuts
from ...numerics.kernel import Glm
from ...numerics.score_test import score_test
from .features import Features

_TESTED = 3  # the most promising candidates, whose rough statistics are then worked out exactly
_TESTS_PER_CUT_COLUMN = 10  # a column's many steps and bends are worth about this many independent tests
_MOST_PAIRED = 150  # columns


class Check(NamedTuple):
    """What the check found."""

    p: float  # of the best candidate, allowing for the search
    held_out: Floats  # each row's prediction on the link scale had it been left out, by one Newton step


def check_fit(glm: Glm, link: Floats, cuts: Cuts, sampling: Sampling) -> Check:
    """Check a fitted regression, whose linear predictor is `link`."""
    design = glm.design
    mean = glm.family.mean(link)
    variance = glm.family.variance(mean)
    weights = glm.weights * variance
    residuals = glm.weights * (glm.y - mean)
    gram = design.gram(weights)
    ridge = np.full(design.width, 1e-8 * gram[0, 0])  # for columns that are aliased among the rows with weight

    paired = np.arange(1, min(design.z.shape[1], 1 + _MOST_PAIRED))
    candidates = Features(design, cuts, paired)
    squares = candidates.squares(weights, beyond_line=True)
    rough = candidates.products(residuals) ** 2 / np.where(squares > 1e-6 * gram[0, 0], squares, np.inf)

    least_p = 1.0
    for position in np.argsort(-rough, axis=None)[:_TESTED]:
        values = candidates.feature(int(position))(design)
        new_part = values - design.predict(np.linalg.solve(gram + np.diag(ridge), design.totals(weights * values)))
        if weights @ new_part**2 > 1e-8 * (weights @ values**2):
            test = score_test((residuals * new_part)[:, None], sampling.cluster, sampling.imputation)
            least_p = min(least_p, test.p)
    n_tests = len(rough) * (_TESTS_PER_CUT_COLUMN * len(cuts.columns) + len(paired) * (len(paired) + 1) / 2)

    # A patient's imputed copies would be left out together.
    leverage = np.minimum(design.leverage(weights, ridge) * sampling.n_imputations, 0.9)
    step = leverage / (1 - leverage) * (glm.y - mean) / np.maximum(variance, 1e-12 * variance.max())
    return Check(min(least_p * n_tests, 1.0), link - step)
