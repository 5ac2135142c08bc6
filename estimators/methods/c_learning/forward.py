"""Forward selection for a weighted classification, given as a logistic regression of labels that are 0 or 1."""

from collections.abc import Sequence

import numpy as np

from ...core.arrays import Flags, Floats, weighted_product
from ...data.sampling import Sampling
from ...numerics.glm import regress
from ...numerics.kernel import Glm
from ...numerics.score_test import score_test

LEVEL = 0.01  # of a term's test
LEAST_IMPROVEMENT = 0.05  # in the weighted error, as a share of it
_MOST_SWEEPS = 10

Group = tuple[int, ...]  # columns that enter together


def forward_by_tests(glm: Glm, contrast: Floats, support: Flags, groups: Sequence[Group], sampling: Sampling) -> Flags:
    """Add the term with the least p-value in a score test of the logistic loss, while that is under the level."""
    z = glm.design.z
    support = support.copy()
    while waiting := [group for group in groups if not support[list(group)].all()]:
        solution = regress(glm, contrast, support)
        chance = glm.family.mean(z @ solution.coef)
        information = weighted_product(z, glm.weights * glm.family.variance(chance), z)
        explained = np.linalg.lstsq(information[np.ix_(support, support)], information[support])[0]
        in_model, residuals = z[:, support], glm.weights * (glm.y - chance)
        tests = []
        for group in waiting:
            columns = [column for column in group if not support[column]]
            scores = residuals[:, None] * (z[:, columns] - in_model @ explained[:, columns])
            tests.append(score_test(scores, sampling.cluster, sampling.imputation))
        best = min(range(len(tests)), key=lambda k: (tests[k].p, -tests[k].statistic))
        if tests[best].p >= LEVEL:
            break
        support[list(waiting[best])] = True
    return support


def forward_by_errors(glm: Glm, contrast: Floats, support: Flags, groups: Sequence[Group]) -> Flags:
    """Add the term that lowers the weighted error most, while it lowers it by enough."""

    def error_with(support: Flags) -> float:
        return weighted_error(glm, least_error_rule(glm, contrast, support))

    error = error_with(support)
    while waiting := [group for group in groups if not support[list(group)].all()]:
        wider = [support | np.isin(np.arange(len(support)), group) for group in waiting]
        errors = list(map(error_with, wider))
        if min(errors) >= (1 - LEAST_IMPROVEMENT) * error:
            break
        support, error = wider[int(np.argmin(errors))], min(errors)
    return support


def weighted_error(glm: Glm, coef: Floats) -> float:
    """The total weight of the rows that a linear rule puts in the wrong class."""
    return float(glm.weights @ ((glm.design.z @ coef > 0) != glm.y))


def least_error_rule(glm: Glm, contrast: Floats, support: Flags) -> Floats:
    """A local minimum of the weighted error: from the logistic fit, each coefficient in turn takes its best value."""
    coef = regress(glm, contrast, support).coef
    error = weighted_error(glm, coef)
    for _ in range(_MOST_SWEEPS):
        before = error
        for column in np.flatnonzero(support):
            moved = coef.copy()
            moved[column] += _best_step(glm, glm.design.z @ coef, glm.design.z[:, column])
            if (moved_error := weighted_error(glm, moved)) < error * (1 - 1e-12):
                coef, error = moved, moved_error
        if error == before:
            break
    return coef


def _best_step(glm: Glm, index: Floats, direction: Floats) -> float:
    """The multiple of a direction whose addition to the index gives the least weighted error."""
    moves = direction != 0
    crossings, at = np.unique(-index[moves] / direction[moves], return_inverse=True)
    # Past its crossing, a row is in the class of its direction's sign.
    savings = (glm.weights * (2 * glm.y - 1) * np.sign(direction))[moves]
    saved = np.r_[0, np.bincount(at, savings).cumsum()]
    steps = np.r_[crossings[0] - 1, (crossings[:-1] + crossings[1:]) / 2, crossings[-1] + 1]
    return float(steps[saved.argmax()])
