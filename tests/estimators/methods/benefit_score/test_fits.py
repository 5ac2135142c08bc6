"""Benefit scores on simulated data."""

import numpy as np
import pytest
from helpers import simulate
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from resamples import jackknife_se
from sklearn.svm import SVC
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

from blipflow.estimators import BenefitScore, PlanError, Rule

HIGHER = {"outcome": "continuous", "better": "higher"}
each_approach = pytest.mark.parametrize("approach", ["weighting", "a_learning"])


def times(n, seed):
    """The log hazard ratio is -(0.3 - x1); censoring is heavier under treatment."""
    _, a, x = simulate("continuous", n, seed)
    rng = np.random.default_rng(seed + 1)
    time, lost = rng.exponential(np.exp(a * (0.3 - x.x1))), rng.exponential(4 - 2 * a)
    return {"y": np.minimum(time, lost), "a": a, "modifiers": x, "event": time < lost, "horizon": 2}


@each_approach
@pytest.mark.parametrize(
    ("outcome", "loss"),
    [
        *[("continuous", loss) for loss in ("squared", "outcome_weighted", "flipped", "hinge", "flipped_hinge")],
        *[("count", "poisson"), ("count", "exponential"), ("binary", "logistic")],
    ],
)
def test_every_loss_finds_the_rule(approach, outcome, loss):
    y, a, x = simulate(outcome, 4000, slope=-1.5)
    fit = BenefitScore(outcome=outcome, better="higher", approach=approach, loss=loss).fit(y, a, x)
    assert np.mean(fit.recommend(x) == (0.3 - 1.5 * x.x1 > 0)) > 0.85


@pytest.mark.slow
@each_approach
@pytest.mark.parametrize(
    ("score", "loss"), [("additive", "squared"), ("boosted", "squared"), ("gaussian", "flipped_hinge")]
)
def test_curved_scores_find_a_curved_rule_and_survive_json(approach, score, loss):
    y, a, x = simulate("continuous", 1000, slope=0)
    y += a * 2 * (x.x3**2 - 1.15).to_numpy()
    fixed = {"fixed_penalty": 0.2} if score == "gaussian" else {}
    fit = BenefitScore(**HIGHER, approach=approach, score=score, loss=loss, **fixed).fit(y, a, x)
    _, _, new = simulate(seed=9)
    assert np.mean(fit.recommend(new) == (new.x3**2 > 1)) > 0.85
    stored = Rule.model_validate_json(fit.rule.model_dump_json())
    assert_allclose(stored.effects(x)[1], fit.effects(x)[1], atol=1e-10)
    if loss == "squared":  # then the effect is the score that was fitted, not read from the stored rule
        assert_allclose(stored.effects(x)[1], fit.patient_effects, atol=1e-9)


@pytest.mark.slow
@each_approach
def test_each_loss_maps_its_score_to_the_true_effect(approach):
    rng, n = np.random.default_rng(0), 60_000
    x = rng.binomial(1, 0.5, n)
    propensity = 0.3 + 0.3 * x
    a = rng.binomial(1, propensity)
    untreated, treated = 0.2 + 0.1 * x, 0.5 - 0.3 * x
    y = rng.binomial(1, np.where(a, treated, untreated))
    for outcome, loss, augment in [
        *[("binary", "squared", False), ("binary", "logistic", False), ("binary", "logistic", True)],
        *[("count", "poisson", True), ("count", "exponential", False), ("count", "outcome_weighted", False)],
    ]:
        estimator = BenefitScore(
            outcome=outcome, better="higher", loss=loss, approach=approach, penalty="none", augment=augment
        )
        effects = estimator.fit(y, a, x, propensity=propensity).patient_effects
        assert_allclose(effects, treated / untreated if "ratio" in effects.name else treated - untreated, rtol=0.15)


@each_approach
def test_the_sandwich_is_the_spread_of_each_clusters_influence(approach):
    y, a, x = simulate("binary", 300, p=2)
    cluster = 2 * (np.arange(300) % 10) + a  # of one arm each, and so not adjusted for
    estimator = BenefitScore(outcome="binary", better="higher", approach=approach, penalty="none")
    settings = {"bootstrap": 0, "folds": 0, "split": False, "sandwich": "hc0"}

    def coefficients(weight):
        return estimator.fit(y, a, x, cluster=cluster, weight=weight, inference=settings).coefficients

    assert_allclose(coefficients(None).full_se, jackknife_se(coefficients, cluster), rtol=2e-3)


def test_a_custom_loss_can_restate_a_built_in_one():
    data = simulate("binary")
    options = {"outcome": "binary", "better": "higher", "fixed_penalty": 0.01}
    custom = BenefitScore(**options, custom_loss=lambda y, eta: np.logaddexp(0, eta) - y * eta).fit(*data)
    assert_allclose(custom.coefficients.estimate, BenefitScore(**options).fit(*data).coefficients.estimate, atol=1e-5)


def test_the_cox_score_and_kaplan_meier_agree_with_statsmodels():
    data = times(400, 0)
    data["y"] = data["y"].round(1) + 0.1
    fit = BenefitScore(outcome="survival", better="higher", loss="cox", penalty="none").fit(**data, propensity=0.5)
    design = (2 * data["a"] - 1)[:, None] * np.c_[np.ones(400), data["modifiers"]]
    assert_allclose(fit.coefficients.estimate, -2 * PHReg(data["y"], design, data["event"]).fit().params, atol=1e-5)
    weights = np.arange(400) % 3 + 1.0
    curves = BenefitScore(outcome="survival", better="higher").fit(**data, weight=weights).curves
    ours = curves.query("recommended.isna() and estimator == 'crude' and arm == '1' and time > 0.1")
    treated = data["a"] == 1
    theirs = SurvfuncRight(data["y"][treated], data["event"][treated], freq_weights=weights[treated])
    assert_allclose(1 - ours.risk, theirs.surv_prob[theirs.surv_times.searchsorted(ours.time + 1e-9) - 1], atol=1e-12)


def test_the_hinge_score_agrees_with_libsvm():
    y, a, x = simulate("continuous", 200)
    x = (x - x.mean()) / x.std(ddof=0)
    estimator = BenefitScore(**HIGHER, loss="hinge", variant="paper", fixed_penalty=1)
    ours = estimator.fit(y, a, x, propensity=0.5).coefficients.estimate
    theirs = SVC(kernel="linear", tol=1e-9).fit(x, a, sample_weight=2 * (y - y.min()))
    assert_allclose(ours / 2, np.r_[theirs.intercept_, theirs.coef_[0]], atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "cox"},
        {"score": "gaussian"},
        {"loss": "hinge", "score": "additive"},
        {"penalty_factors": {"x9": 2}},
        {"cutoff": 1, "cutoff_quantile": 0.5},
    ],
)
def test_options_that_do_not_go_together(options):
    with pytest.raises(PlanError):
        BenefitScore(**HIGHER, **options).fit(*simulate("continuous"))


@pytest.mark.parametrize("estimator", [BenefitScore(**HIGHER), BenefitScore(**HIGHER, score="additive", alpha=0.5)])
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), scale=st.floats(1e-2, 1e3), origin=st.floats(-1e3, 1e3))
def test_units_origins_and_row_order_do_not_matter(estimator, seed, scale, origin):
    y, a, x = simulate("continuous", 300, seed)
    moved = (x * scale + origin)[::-1]
    plain = estimator.fit(y, a, x)
    other = estimator.fit(40 * y[::-1] + 99, a[::-1], moved)
    assert list(other.recommend(moved))[::-1] == list(plain.recommend(x))
