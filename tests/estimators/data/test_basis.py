"""A basis that is built a few rows at a time agrees with the whole matrix."""

import numpy as np

from blipflow.estimators.data.basis import build_basis
from blipflow.estimators.data.covariates import Covariates
from blipflow.estimators.data.nonlinear_terms import with_squares

RNG = np.random.default_rng(4)
X = RNG.gamma(3, size=(9000, 3))


def test_squares_in_a_resamples_basis_keep_the_cohorts_centre():
    rows = RNG.integers(len(X), size=5000)
    covariates = with_squares(Covariates(X, ("a", "b", "c")), [0, 2])
    whole = np.c_[X, (X - X.mean(axis=0))[:, [0, 2]] ** 2]
    expected = (whole - whole[rows].mean(axis=0)) / whole[rows].std(axis=0)
    basis = build_basis(covariates.take(rows))
    assert basis.names == ["Intercept", "a", "b", "c", "a^2", "c^2"]
    np.testing.assert_allclose(basis.z[:, 1:], expected[rows], atol=1e-10)
    np.testing.assert_allclose(basis.apply(covariates)[:, 1:], expected, atol=1e-10)
