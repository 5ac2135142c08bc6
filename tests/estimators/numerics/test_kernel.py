"""The elastic-net kernel, against its optimality conditions, a slow solver, and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from blipflow.estimators.numerics.families import BINOMIAL, GAUSSIAN, POISSON
from blipflow.estimators.numerics.glm import regress
from blipflow.estimators.numerics.kernel import Design, Glm, Grid, elastic_net_path

STATSMODELS_FAMILIES = {
    GAUSSIAN: sm.families.Gaussian,
    BINOMIAL: sm.families.Binomial,
    POISSON: sm.families.Poisson,
}
each_family = pytest.mark.parametrize("family", STATSMODELS_FAMILIES, ids=["gaussian", "binomial", "poisson"])


def draw_outcome(family, mean, rng):
    """One outcome of the family for each mean."""
    if family is GAUSSIAN:
        return rng.normal(mean)
    if family is POISSON:
        return rng.poisson(mean).astype(float)
    return rng.binomial(1, mean).astype(float)


def simulate(family, seed, n_rows=150, n_covariates=8):
    """A model with correlated covariates, weights and an offset, and penalty factors that spare its intercept."""
    rng = np.random.default_rng(seed)
    covariates = rng.normal(size=(n_rows, n_covariates)) + rng.normal(size=(n_rows, 1))
    z = np.c_[np.ones(n_rows), covariates]
    offset = rng.normal(0, 0.3, n_rows)
    mean = family.mean(offset + 0.5 * z[:, 1] - 0.4 * z[:, 2])
    y = draw_outcome(family, mean, rng)
    factors = np.r_[0, rng.uniform(0.3, 2, n_covariates)]
    weights = rng.uniform(0.1, 2, n_rows)
    return Glm(family, Design.plain(z), y, weights, offset), factors


def negative_gradient(glm, coef):
    """The negative gradient of the weighted mean loss, computed without the kernel."""
    residual = glm.y - glm.family.mean(glm.offset + glm.design.z @ coef)
    return glm.design.z.T @ (glm.weights * residual) / glm.weights.sum()


@each_family
@given(
    seed=st.integers(0, 10**6),
    alpha=st.sampled_from([1.0, 0.5, 0.0]),
    n_covariates=st.sampled_from([8, 200]),
)
def test_every_solution_meets_the_optimality_conditions(family, seed, alpha, n_covariates):
    glm, factors = simulate(family, seed, n_covariates=n_covariates)
    path = elastic_net_path(glm, factors, Grid(12, 0.02), alpha=alpha)
    assert len(path.lambdas) == 12
    for penalty, coef, loss in zip(path.lambdas, path.coefs, path.losses, strict=True):
        l1 = penalty * factors * alpha
        l2 = penalty * factors * (1 - alpha)
        gradient = negative_gradient(glm, coef) - l2 * coef
        violation = np.where(coef != 0, abs(gradient - l1 * np.sign(coef)), abs(gradient) - l1)
        assert violation.max() < 2e-6
        row_losses = family.loss(glm.y, glm.offset + glm.design.z @ coef)
        assert_allclose(loss, np.average(row_losses, weights=glm.weights), atol=1e-9)


@each_family
def test_agrees_with_plain_proximal_gradient_descent(family):
    glm, factors = simulate(family, seed=1)
    penalty = 0.02
    step_size = 0.03
    expected = np.zeros(len(factors))
    for _ in range(20_000):
        moved = expected + step_size * negative_gradient(glm, expected)
        expected = np.sign(moved) * np.maximum(abs(moved) - step_size * penalty * factors, 0)
    path = elastic_net_path(glm, factors, np.array([penalty]))
    assert_allclose(path.coefs[0], expected, atol=1e-6)


@each_family
def test_without_a_penalty_it_is_statsmodels_glm(family):
    glm, factors = simulate(family, seed=2)
    model = sm.GLM(glm.y, glm.design.z, STATSMODELS_FAMILIES[family](), offset=glm.offset, var_weights=glm.weights)
    expected = model.fit(tol=1e-12).params
    path = elastic_net_path(glm, factors, np.array([0.0]))
    assert_allclose(path.coefs[0], expected, atol=1e-6)
    solution = regress(glm, contrast=np.sign(factors) * 2)
    assert_allclose(solution.coef, expected, atol=1e-8)


@each_family
def test_the_grid_starts_where_the_first_term_enters_and_infinite_factors_exclude(family):
    glm, factors = simulate(family, seed=3)
    factors[1] = np.inf
    top_of_path = elastic_net_path(glm, factors, Grid(3, 0.999))
    n_terms = np.count_nonzero(top_of_path.coefs[:, 1:], axis=1)
    assert list(n_terms[:2]) == [0, 1]
    whole_path = elastic_net_path(glm, factors, Grid())
    assert not whole_path.coefs[:, 1].any()


def test_stops_before_too_many_terms():
    glm, factors = simulate(GAUSSIAN, seed=4)
    path = elastic_net_path(glm, factors, Grid(100), most_terms=4)
    assert np.count_nonzero(path.coefs, axis=1).max() == 4
    assert len(path.lambdas) < 100
    assert not path.failed


@each_family
def test_an_implicit_design_equals_the_matrix_that_it_stands_for(family):
    glm, _ = simulate(family, seed=5, n_rows=600)
    z = glm.design.z
    arm = np.arange(600) % 3
    coding = np.eye(3)[:, 1:] - 1 / 3
    design = Design.interacted(z, arm, blip_width=4, coding=coding)
    matrix = np.hstack([z, coding[arm, :1] * z[:, :4], coding[arm, 1:] * z[:, :4]])
    assert_allclose(design.gram(glm.weights), matrix.T @ (matrix * glm.weights[:, None]), atol=1e-9)
    assert_allclose(design.totals(glm.y), matrix.T @ glm.y, atol=1e-9)

    factors = (design.source > 0).astype(float)
    implicit = elastic_net_path(Glm(family, design, glm.y, glm.weights), factors, Grid(8))
    explicit = elastic_net_path(Glm(family, Design.plain(matrix), glm.y, glm.weights), factors, Grid(8))
    assert_allclose(implicit.coefs, explicit.coefs, atol=1e-6)
