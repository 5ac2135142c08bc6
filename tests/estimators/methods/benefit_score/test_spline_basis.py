"""The spline basis of additive scores and of the augmentation."""

import numpy as np

from blipflow.estimators.methods.benefit_score.spline_basis import SplineBasis
from blipflow.estimators.numerics.splines import b_splines

RNG = np.random.default_rng(4)
X = RNG.gamma(3, size=(9000, 3))
Z = np.c_[np.ones(len(X)), (X - X.mean(axis=0)) / X.std(axis=0)]


def test_the_basis_is_the_splines_that_a_rule_stores():
    splines = SplineBasis.of(Z)
    z = np.vstack([Z, 3 * Z, np.c_[np.ones(4), splines.knots.T]])  # also far outside the knots, and on them
    by_column = zip(splines.columns, splines.knots, splines.coef, strict=True)
    stored = [b_splines(z[:, k], knots, coef) for k, knots, coef in by_column]
    np.testing.assert_allclose(splines.values(z), np.hstack(stored), atol=1e-9)


def test_splines_are_standardised_and_free_of_their_covariate():
    splines = SplineBasis.of(Z).values(Z)
    for k in range(3):
        columns = np.c_[Z[:, [0, 1 + k]], splines[:, 2 * k : 2 * k + 2]]
        np.testing.assert_allclose(columns.T @ columns / len(Z), np.eye(4), atol=1e-5)
