"""The cross-validated lasso."""

import numpy as np

from blipflow.estimators.numerics.families import GAUSSIAN
from blipflow.estimators.numerics.kernel import Design, Glm
from blipflow.estimators.numerics.lasso_cv import cross_validated_lasso

RNG = np.random.default_rng(4)
X = RNG.gamma(3, size=(9000, 3))
Z = np.c_[np.ones(len(X)), (X - X.mean(axis=0)) / X.std(axis=0)]
Y = 50 + Z[:, 1] + RNG.normal(size=len(X))


def test_the_lasso_from_sums_is_the_lasso_from_rows():
    problem, folds = (GAUSSIAN, Design.plain(Z), Y, RNG.exponential(size=len(Y))), np.arange(len(Y)) % 3
    by_sums, by_rows = (cross_validated_lasso(Glm(*problem, offset), folds) for offset in (None, 0 * Y))
    np.testing.assert_allclose(by_sums.deviance, by_rows.deviance, rtol=1e-5)
    np.testing.assert_allclose(by_sums.held_out, by_rows.held_out, atol=1e-4)
