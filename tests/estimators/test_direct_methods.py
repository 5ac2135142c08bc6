import numpy as np
import pandas as pd
import pytest
from helpers import by_term, results_of, simulate
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

from blipflow.estimators import PDWOLS, BenefitScore, BlipflowError, PlanError, Rule, ValueSearch
from blipflow.estimators.methods.benefit_score.hinge import fit_hinge
from blipflow.estimators.methods.value_search.pilot import smooth
from blipflow.estimators.outcomes.kaplan_meier import Survival
from blipflow.estimators.simulations import value_search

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
    assert_allclose(stored.effects(x)[1], results_of(fit).effects(0)[1], atol=1e-10)


@each_approach
def test_each_loss_maps_its_score_to_the_true_effect(approach):
    rng, n = np.random.default_rng(0), 60_000
    x = rng.binomial(1, 0.5, n)
    a = rng.binomial(1, chance := 0.3 + 0.3 * x)
    untreated, treated = 0.2 + 0.1 * x, 0.5 - 0.3 * x
    y = rng.binomial(1, np.where(a, treated, untreated))
    for outcome, loss, augment in [
        *[("binary", "squared", False), ("binary", "logistic", False), ("binary", "logistic", True)],
        *[("count", "poisson", True), ("count", "exponential", False), ("count", "outcome_weighted", False)],
    ]:
        estimator = BenefitScore(
            outcome=outcome, better="higher", loss=loss, approach=approach, penalty="none", augment=augment
        )
        effects = estimator.fit(y, a, x, propensity=chance).patient_effects
        assert_allclose(effects, treated / untreated if "ratio" in effects.name else treated - untreated, rtol=0.15)


@each_approach
def test_the_sandwich_is_the_spread_of_each_patients_influence(approach):
    estimator = BenefitScore(outcome="binary", better="higher", approach=approach, penalty="none")
    fit = estimator.fit(*simulate("binary", 150, p=2), inference={"bootstrap": 0, "folds": 0, "sandwich": "hc0"})
    decision = results_of(fit).design(0)
    moved = [
        estimator.steps(decision.reweighted(1 + 1e-4 * row, None), 1).run().refit.blip.coef[0] for row in np.eye(150)
    ]
    influence = (np.array(moved) - fit.coefficients.estimate.to_numpy()) / 1e-4
    assert_allclose(fit.coefficients.full_se, np.sqrt((influence**2).sum(axis=0)), rtol=2e-3)


def test_a_custom_loss_can_restate_a_built_in_one():
    data = simulate("binary")
    options = {"outcome": "binary", "better": "higher", "fixed_penalty": 0.01}
    custom = BenefitScore(**options, custom_loss=lambda y, eta: np.logaddexp(0, eta) - y * eta).fit(*data)
    assert_allclose(custom.coefficients.estimate, BenefitScore(**options).fit(*data).coefficients.estimate, atol=1e-5)


def test_the_hinge_solver_agrees_with_libsvm():
    y, a, x = simulate("continuous", 200)
    labels, costs = np.sign(y * (2 * a - 1)), abs(y)
    theirs = SVC(kernel="linear", tol=1e-9).fit(x, labels, sample_weight=costs)
    ours = fit_hinge(np.c_[np.ones(200), x], labels, costs, np.r_[0.0, np.ones(4)])
    assert_allclose(ours, np.r_[theirs.intercept_, theirs.coef_[0]], atol=1e-4)


def test_the_cox_score_and_kaplan_meier_agree_with_statsmodels():
    data = times(400, 0)
    data["y"] = data["y"].round(1) + 0.1
    fit = BenefitScore(outcome="survival", better="higher", penalty="none").fit(**data, propensity=0.5)
    design = (2 * data["a"] - 1)[:, None] * np.c_[np.ones(400), data["modifiers"]]
    assert_allclose(fit.coefficients.estimate, -2 * PHReg(data["y"], design, data["event"]).fit().params, atol=1e-5)
    weights = np.arange(400) % 3 + 1.0
    theirs = SurvfuncRight(data["y"], data["event"], freq_weights=weights)
    at, survival_probability = Survival(data["y"], data["event"], 2).curve(weights)
    assert_allclose(survival_probability[at.searchsorted(theirs.surv_times)], theirs.surv_prob, atol=1e-12)


def test_censoring_weights_reproduce_the_restricted_mean_even_with_ties():
    data = times(400, 0)
    survival, ones = Survival(data["y"].round(1), data["event"], 2), np.ones(400)
    weights = survival.censoring_weights(np.zeros(400, int), ones)
    assert_allclose(np.mean(weights * np.minimum(survival.time, 2)), survival.restricted_mean(ones))


@pytest.mark.parametrize("estimator", [BenefitScore, ValueSearch])
def test_the_value_of_a_survival_rule_is_its_restricted_mean(estimator):
    data = times(8000, 0)
    fit = estimator(outcome="survival", better="higher").fit(**data, inference={"bootstrap": 0, "subgroups": "none"})
    x, value = data["modifiers"], fit.value.set_index("policy")
    for policy, arm in {"rule": fit.recommend(x), "observed": data["a"], "always 0": 0, "always 1": 1}.items():
        scale = np.exp(arm * (0.3 - x.x1))
        assert abs(value.estimate[policy] - np.mean(scale * (1 - np.exp(-2 / scale)))) < 3 * value.se[policy] < 0.08
    last = fit.survival.query("time == 2").set_index(["recommended", "received"]).survival
    assert last["1", "1"] > last["1", "0"]
    assert last["0", "0"] > last["0", "1"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"horizon": 99}, "past all follow-up"),
        ({"horizon": None}, "both `event` and `horizon`"),
        ({"y": -np.ones(99)}, "negative in 99"),
    ],
)
def test_faults_of_survival_data(change, message):
    with pytest.raises(BlipflowError, match=message):
        BenefitScore(outcome="survival", better="higher").fit(**times(99, 0) | change)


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


@pytest.mark.parametrize("estimator", [BenefitScore, PDWOLS])
def test_cutoffs(estimator):
    y, a, x = simulate("continuous", 1000)
    plain = estimator(**HIGHER).fit(y, a, x).benefit(x)
    assert list(estimator(**HIGHER, cutoff=0.5).fit(y, a, x).recommend(x)) == list(plain > 0.5)
    assert estimator(**HIGHER, cutoff_quantile=0.1).fit(y, a, x).recommend(x).mean() == 0.9
    assert estimator(**HIGHER, capacity=0.2).fit(y, a, x).recommend(x).mean() == 0.2
    assert list(estimator(**HIGHER, capacity=0.9).fit(y, a, x).recommend(x)) == list(plain > 0)


@pytest.mark.parametrize("how", ["splits", "bootstrap"])
def test_validation_removes_the_optimism_of_subgroup_effects(how):
    estimator, rows = BenefitScore(**HIGHER, penalty="none", augment=False), []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        data = rng.normal(size=300), rng.binomial(1, 0.5, 300), rng.normal(size=(300, 15))
        rows.append(
            estimator.fit(*data, inference={"bootstrap": 0, "folds": 0, "subgroups": how, "repeats": 10}).enhanced.iloc[
                -1
            ]
        )
    table = pd.DataFrame(rows)
    assert abs(table.estimate.mean()) < 0.15 < 0.3 < table.apparent.mean()


def test_the_groups_are_described_and_the_ranking_is_calibrated():
    y, a, x = simulate("continuous", 5000)
    fit = PDWOLS(**HIGHER).fit(y, a, x, inference={"bootstrap": 0})
    profile = fit.profile.set_index(["recommended", "term"])
    assert_allclose(profile["mean"].unstack(), x.groupby(fit.recommend(x)).mean())
    assert profile.p["1", "x1"] < 1e-10 < 0.05 < profile.p["1", "x4"]
    assert fit.calibration.estimate.is_monotonic_increasing
    assert_allclose(fit.calibration.estimate, fit.calibration.predicted, atol=0.2)


@pytest.mark.parametrize("learner", ["splines", "boosting"])
def test_a_flexible_propensity_removes_bias_that_a_logistic_one_leaves(learner):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 8000)
    a = rng.binomial(1, expit(x**2 - 1))
    y, estimator = rng.normal(x**2), PDWOLS(**HIGHER, penalty="none")
    linear, flexible = (
        by_term(estimator.fit(y, a, x, propensity_learner=k), "estimate").iloc[0]
        for k in (LogisticRegression(), learner)
    )
    assert abs(flexible) < 0.1 < 1 < linear


@pytest.mark.parametrize(
    "estimator", [BenefitScore(**HIGHER), BenefitScore(**HIGHER, score="additive", alpha=0.5), ValueSearch(**HIGHER)]
)
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), scale=st.floats(1e-2, 1e3), origin=st.floats(-1e3, 1e3))
def test_units_origins_and_row_order_do_not_matter(estimator, seed, scale, origin):
    y, a, x = simulate("continuous", 300, seed)
    moved = (x * scale + origin)[::-1]
    assert list(estimator.fit(40 * y[::-1] + 99, a[::-1], moved).recommend(moved))[::-1] == list(
        estimator.fit(y, a, x).recommend(x)
    )


def test_the_search_nears_the_optimum_with_a_wrong_outcome_model():
    estimator, rng = ValueSearch(**HIGHER, main_effects=value_search.WRONG_MAIN_EFFECTS), np.random.default_rng(0)
    assert np.mean([value_search.true_value(estimator.fit(**value_search.draw(rng, 1000))) for _ in range(10)]) > 21.27


def test_a_guideline_is_followed_as_given_and_its_interval_covers():
    estimator = ValueSearch(outcome="continuous", better="lower", rule={"Intercept": -0.3, "x1": 1})
    fits = [estimator.fit(*simulate("continuous", seed=seed)) for seed in range(100)]
    _, _, x = simulate(n=10**6)
    assert list(fits[0].recommend(x[:99])) == list(x.x1[:99] > 0.3)
    value, se = np.array([fit.details.value for fit in fits]).T
    assert 0.9 < np.mean(abs(value - 0.2 - np.minimum(0.3 - x.x1, 0).mean()) < 1.96 * se) < 0.99


def test_the_pilot_of_many_rows_uses_few_anchors_and_still_follows_the_curve():
    z = np.random.default_rng(0).uniform(-2, 2, (30_000, 1))
    smoothed, _ = smooth(z, np.array([False]), np.sin(z[:, 0]), np.arange(20_000), None)
    assert abs(smoothed - np.sin(z[:, 0])).max() < 0.05
