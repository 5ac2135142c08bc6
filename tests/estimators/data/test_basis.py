"""A basis that is built a few rows at a time agrees with the whole matrix."""

from dataclasses import asdict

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


def test_the_leading_columns_are_their_own_basis_without_a_copy():
    linear = Covariates(X, ("a", "b", "c"))
    whole = build_basis(with_squares(linear, [0, 2]), 2, np.arange(len(X)) % 2)
    leading = whole.of_leading(3)
    assert np.shares_memory(leading.z, whole.z)
    np.testing.assert_equal(asdict(leading), asdict(build_basis(linear)))


def test_leading_columns_are_not_shared_if_their_own_basis_could_differ():
    names, arm = ("a", "b", "c"), np.arange(len(X)) % 2
    aliased = np.c_[X[:, :2], X[:, 0] - X[:, 1]]
    in_one_arm = np.c_[X[:, 0] * arm, X[:, 1:]]  # is moved behind the other modifier
    for x, n_rows in ((aliased, len(X)), (in_one_arm, len(X)), (X, 6)):
        covariates = with_squares(Covariates(x, names), [0, 2]).take(np.arange(n_rows))
        assert build_basis(covariates, 2, arm[:n_rows]).of_leading(3) is None
