import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from blipflow.estimators.numerics.families import BINOMIAL, GAUSSIAN, POISSON
from blipflow.estimators.numerics.glm import regress
from blipflow.estimators.numerics.kernel import Design, Glm, Grid, elastic_net_path

FAMILIES = {GAUSSIAN: sm.families.Gaussian, BINOMIAL: sm.families.Binomial, POISSON: sm.families.Poisson}
each_family = pytest.mark.parametrize("family", FAMILIES, ids=["gaussian", "binomial", "poisson"])


def problem(family, seed, n=150, p=8):
    rng = np.random.default_rng(seed)
    z = np.c_[np.ones(n), rng.normal(size=(n, p)) + rng.normal(size=(n, 1))]
    offset = rng.normal(0, 0.3, n)
    mean = family.mean(offset + 0.5 * z[:, 1] - 0.4 * z[:, 2])
    y = {GAUSSIAN: rng.normal, POISSON: rng.poisson, BINOMIAL: lambda m: rng.binomial(1, m)}[family](mean)
    factors = np.r_[0, rng.uniform(0.3, 2, p)]
    return Glm(family, Design.plain(z), y.astype(float), rng.uniform(0.1, 2, n), offset), factors


def score(glm, coef):
    residual = glm.y - glm.family.mean(glm.offset + glm.design.z @ coef)
    return glm.design.z.T @ (glm.weights * residual) / glm.weights.sum()


@each_family
@given(seed=st.integers(0, 10**6), alpha=st.sampled_from([1.0, 0.5, 0.0]), p=st.sampled_from([8, 200]))
def test_every_solution_meets_the_optimality_conditions(family, seed, alpha, p):
    glm, factors = problem(family, seed, p=p)
    path = elastic_net_path(glm, factors, Grid(12, 0.02), alpha=alpha)
    assert len(path.lambdas) == 12
    for penalty, coef, loss in zip(path.lambdas, path.coefs, path.losses, strict=True):
        slope, bound = score(glm, coef) - penalty * factors * (1 - alpha) * coef, penalty * factors * alpha
        assert np.where(coef != 0, abs(slope - bound * np.sign(coef)), abs(slope) - bound).max() < 2e-6
        losses = family.loss(glm.y, glm.offset + glm.design.z @ coef)
        assert_allclose(loss, np.average(losses, weights=glm.weights), atol=1e-9)


@each_family
def test_agrees_with_plain_proximal_gradient_descent(family):
    glm, factors = problem(family, 1)
    slow = np.zeros(len(factors))
    for _ in range(20_000):
        moved = slow + 0.03 * score(glm, slow)
        slow = np.sign(moved) * np.maximum(abs(moved) - 0.03 * 0.02 * factors, 0)
    assert_allclose(elastic_net_path(glm, factors, np.array([0.02])).coefs[0], slow, atol=1e-6)


@each_family
def test_without_a_penalty_it_is_statsmodels_glm(family):
    glm, factors = problem(family, 2)
    model = sm.GLM(glm.y, glm.design.z, FAMILIES[family](), offset=glm.offset, var_weights=glm.weights)
    expected = model.fit(tol=1e-12).params
    assert_allclose(elastic_net_path(glm, factors, np.array([0.0])).coefs[0], expected, atol=1e-6)
    assert_allclose(regress(glm, np.sign(factors) * 2).coef, expected, atol=1e-8)


@each_family
def test_the_grid_starts_where_the_first_term_enters_and_infinite_factors_exclude(family):
    glm, factors = problem(family, 3)
    factors[1] = np.inf
    path = elastic_net_path(glm, factors, Grid(3, 0.999))
    assert list(np.count_nonzero(path.coefs[:2, 1:], axis=1)) == [0, 1]
    assert not elastic_net_path(glm, factors, Grid()).coefs[:, 1].any()


def test_stops_before_too_many_terms():
    path = elastic_net_path(*problem(GAUSSIAN, 4), Grid(), most_terms=4)
    assert np.count_nonzero(path.coefs, axis=1).max() == 4
    assert len(path.lambdas) < 100
    assert not path.failed


@each_family
def test_an_implicit_design_equals_the_matrix_that_it_stands_for(family):
    glm, _ = problem(family, 5, n=600)
    z, arm, coding = glm.design.z, np.arange(600) % 3, np.eye(3)[:, 1:] - 1 / 3
    design = Design.interacted(z, arm, 4, coding)
    whole = np.hstack([z, coding[arm, :1] * z[:, :4], coding[arm, 1:] * z[:, :4]])
    assert_allclose(design.gram(glm.weights), whole.T @ (whole * glm.weights[:, None]), atol=1e-9)
    assert_allclose(design.totals(glm.y), whole.T @ glm.y, atol=1e-9)
    factors = (design.source > 0).astype(float)
    implicit, explicit = (
        elastic_net_path(Glm(family, d, glm.y, glm.weights), factors, Grid(8)) for d in (design, Design.plain(whole))
    )
    assert_allclose(implicit.coefs, explicit.coefs, atol=1e-6)
