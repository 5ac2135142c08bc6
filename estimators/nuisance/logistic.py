"""The default learner of the propensity: maximum likelihood, whose equations the sandwich can stack."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from ..numerics.glm import regress, sparse_regress
from ..numerics.kernel import Glm
from ..numerics.kernel.loops import unaliased_columns
from .learners import Learner, LinearFit, Regression


@dataclass(frozen=True)
class LogisticLearner(Learner):
    """Unpenalized logistic regression. If the columns are too many, a lasso tuned by BIC first screens them."""

    start: Floats | None = None  # coefficients to begin from

    def fit(self, regression: Regression) -> LinearFit:
        glm = regression.glm
        width = glm.design.width
        n_rows = int(np.count_nonzero(glm.weights))
        wide = too_many_columns(glm)
        support = np.ones(width, bool)
        if wide:
            intercept = np.arange(width) == 0
            support = intercept | (sparse_regress(glm, intercept, np.log(n_rows), n_rows // 8) != 0)
        if wide or n_rows < len(glm.y):  # columns can be aliased among the rows used
            support = unaliased_columns(glm.design.gram(glm.weights), support, True)
        return LinearFit(regress(glm, regression.contrast, support, start=self.start), wide)


def too_many_columns(glm: Glm) -> bool:
    """Whether the rows, or those of the rarer kind, are too few for an unpenalized fit."""
    width = glm.design.width
    n_rows = int(np.count_nonzero(glm.weights))
    n_treated = int(np.count_nonzero(glm.weights * glm.y))
    return width > 2 and (n_rows < 4 * width or min(n_treated, n_rows - n_treated) < width)
