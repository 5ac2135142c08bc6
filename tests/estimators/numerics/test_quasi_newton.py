"""On many rows the way to a root rests on a sample. The root must not."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import SIMPLE_MODELS
from numpy.testing import assert_allclose
from scipy.special import expit

from blipflow.estimators import PDR
from blipflow.estimators.numerics import glm as regressions
from blipflow.estimators.numerics.families import BINOMIAL, POISSON
from blipflow.estimators.numerics.kernel import Design, Glm

ROWS, COLUMNS = 56_000, 17
CONTRAST = np.r_[0, np.full(COLUMNS - 1, 2.0)]


@pytest.fixture
def converged(monkeypatch):
    """Whether each use of the sampled derivative reached its root."""
    outcomes, quasi_newton = [], regressions.quasi_newton

    def watched(*arguments):
        root = quasi_newton(*arguments)
        outcomes.append(root is not None)
        return root

    monkeypatch.setattr(regressions, "quasi_newton", watched)
    return outcomes


def covariates(rng):
    return np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, COLUMNS - 1))])


@pytest.mark.parametrize(("family", "theirs"), [(BINOMIAL, sm.families.Binomial), (POISSON, sm.families.Poisson)])
def test_a_regression_agrees_with_statsmodels(family, theirs, converged):
    rng = np.random.default_rng(1)
    z, weights, offset = covariates(rng), rng.uniform(0.2, 1, ROWS), rng.normal(0, 0.2, ROWS)
    mean = family.mean(0.4 * z[:, 1] - 0.3 * z[:, 2] + offset)
    y = 1.0 * (rng.binomial(1, mean) if family is BINOMIAL else rng.poisson(mean))
    ours = regressions.regress(Glm(family, Design.plain(z), y, weights, offset), CONTRAST)
    assert converged == [True]
    assert_allclose(ours.coef, sm.GLM(y, z, theirs(), offset, var_weights=weights).fit(tol=1e-13).params, atol=5e-9)


@pytest.mark.parametrize("separates", [False, True])
@pytest.mark.parametrize("rare_rows", [np.arange(1, 120, 4), np.arange(0, 600, 20), np.arange(0, 600, 7)])
def test_a_rare_level_that_the_sample_misjudges_changes_nothing(rare_rows, separates, converged, monkeypatch):
    rng = np.random.default_rng(2)
    z = covariates(rng)
    z[:, -1] = np.isin(np.arange(ROWS), rare_rows)
    y = 1.0 * rng.binomial(1, expit(z[:, 1] + z[:, -1]))
    y[rare_rows] *= not separates
    problem = Glm(BINOMIAL, Design.plain(z), y, np.ones(ROWS))
    found = regressions.regress(problem, CONTRAST)
    assert converged
    monkeypatch.setattr(regressions, "_LEAST_SAVING", np.inf)
    exact = regressions.regress(problem, CONTRAST)
    assert found.ridge.any() == separates
    assert_allclose(found.coef, exact.coef, atol=1e-7)


@pytest.mark.parametrize("stray_code", [200, 999])
def test_an_outlier_that_the_subsample_lacks_gives_the_same_fit_as_one_that_it_has(stray_code):
    rng = np.random.default_rng(4)
    z = covariates(rng)
    y = 1.0 * rng.poisson(np.exp(0.3 * z[:, 1]))
    z[1, 1] = stray_code
    orders = np.arange(ROWS), np.roll(np.arange(ROWS), -1)
    missed, seen = (
        regressions.regress(Glm(POISSON, Design.plain(z[k]), y[k], np.ones(ROWS)), CONTRAST) for k in orders
    )
    assert not missed.ridge.any()
    # Newton's method stops at a step of 1e-4, which leaves about its square times half the outlier.
    assert_allclose(missed.coef, seen.coef, atol=1e-8 * stray_code / 2)


@pytest.mark.slow
@pytest.mark.parametrize(("outcome", "n_arms"), [("count", 3), ("binary", 2)])
def test_pdr_finds_the_root_that_exact_steps_do(outcome, n_arms, monkeypatch):
    rng = np.random.default_rng(3)
    x = pd.DataFrame(covariates(rng)[:, 1:]).add_prefix("x")
    a = rng.binomial(n_arms - 1, expit(0.5 * x["x0"]))
    link = 0.3 * x["x1"] + (a > 0) * (0.2 - 0.4 * x["x0"])
    y = rng.poisson(np.exp(link)) if outcome == "count" else rng.binomial(1, expit(link))

    def coefficients():
        fit = PDR(outcome=outcome, better="lower", penalty="lasso", baseline="linear").fit(y, a, x, **SIMPLE_MODELS)
        return fit.coefficients[["estimate", "full_low", "full_high"]]

    found = coefficients()
    monkeypatch.setattr(regressions, "_LEAST_SAVING", np.inf)
    exact = coefficients()
    assert not found.equals(exact)
    assert_allclose(found, exact, atol=1e-8)
