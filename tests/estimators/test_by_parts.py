"""What is worked out a few rows at a time agrees with the whole matrix."""

import pickle

import numpy as np
import pytest

from blipflow.estimators import PDWOLS
from blipflow.estimators.data.basis import build_basis
from blipflow.estimators.data.covariates import Covariates
from blipflow.estimators.data.nonlinear_terms import with_squares
from blipflow.estimators.methods.benefit_score.additive import SplineBasis
from blipflow.estimators.numerics.families import GAUSSIAN
from blipflow.estimators.numerics.kernel import Design, Glm
from blipflow.estimators.numerics.lasso_cv import cross_validated_lasso
from blipflow.estimators.numerics.splines import b_splines

RNG = np.random.default_rng(4)
X = RNG.gamma(3, size=(9000, 3))
Z = np.c_[np.ones(len(X)), (X - X.mean(axis=0)) / X.std(axis=0)]
Y = 50 + Z[:, 1] + RNG.normal(size=len(X))


def test_squares_in_a_resamples_basis_keep_the_cohorts_centre():
    rows = RNG.integers(len(X), size=5000)
    covariates = with_squares(Covariates(X, ("a", "b", "c")), [0, 2])
    whole = np.c_[X, (X - X.mean(axis=0))[:, [0, 2]] ** 2]
    expected = (whole - whole[rows].mean(axis=0)) / whole[rows].std(axis=0)
    basis = build_basis(covariates.take(rows))
    assert basis.names == ["Intercept", "a", "b", "c", "a^2", "c^2"]
    np.testing.assert_allclose(basis.z[:, 1:], expected[rows], atol=1e-10)
    np.testing.assert_allclose(basis.apply(covariates)[:, 1:], expected, atol=1e-10)


def test_bends_are_the_splines_that_a_rule_stores():
    bends = SplineBasis.of(Z)
    z = np.vstack([Z, 3 * Z, np.c_[np.ones(4), bends.knots.T]])  # also far outside the knots, and on them
    stored = [b_splines(z[:, k], *spline) for k, *spline in zip(bends.columns, bends.knots, bends.coef, strict=True)]
    np.testing.assert_allclose(bends.values(z), np.hstack(stored), atol=1e-9)


def test_the_lasso_from_sums_is_the_lasso_from_rows():
    problem, folds = (GAUSSIAN, Design.plain(Z), Y, RNG.exponential(size=len(Y))), np.arange(len(Y)) % 3
    by_sums, by_rows = (cross_validated_lasso(Glm(*problem, offset), folds) for offset in (None, 0 * Y))
    np.testing.assert_allclose(by_sums.deviance, by_rows.deviance, rtol=1e-5)
    np.testing.assert_allclose(by_sums.held_out, by_rows.held_out, atol=1e-4)


@pytest.mark.parametrize("baseline", ["squares", "splines"])
def test_a_fit_with_a_bent_baseline_can_be_pickled(baseline):
    fit = PDWOLS(better="lower", baseline=baseline).fit(Y[:300], np.arange(300) % 2, X[:300])
    assert pickle.loads(pickle.dumps(fit)).coefficients.equals(fit.coefficients)


def test_bends_are_standardised_and_free_of_their_covariate():
    bends = SplineBasis.of(Z).values(Z)
    for k in range(3):
        columns = np.c_[Z[:, [0, 1 + k]], bends[:, 2 * k : 2 * k + 2]]
        np.testing.assert_allclose(columns.T @ columns / len(Z), np.eye(4), atol=1e-5)
