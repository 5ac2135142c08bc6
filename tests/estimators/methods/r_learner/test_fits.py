"""The R-learner, and the tables that look inside it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import results_of, simulate, steps_of, xs
from numpy.testing import assert_allclose
from scipy.special import expit

from blipflow.estimators import PDWOLS, RLearner
from blipflow.estimators.methods.r_learner.members import MEMBERS
from blipflow.estimators.methods.r_learner.steps import Mixes
from blipflow.estimators.nuisance.auto.boosting import boost
from blipflow.estimators.results.statements import Statements
from blipflow.estimators.views.comparison import ComparisonView


def effect(x):
    return np.where((x.x1 > 0) == (x.x2 > 0), 1.0, -1.0) + 0.5 * (x.site == "B")


def registry(n=2000, seed=0):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(n, 3)), columns=xs(3)).assign(site=rng.choice(list("ABC"), n))
    a = rng.binomial(1, expit(0.5 * x.x1))
    return x.x1 + a * effect(x) + rng.normal(size=n), a, x


@pytest.fixture(scope="module")
def fit():
    return RLearner(better="higher").fit(*registry(), inference={"folds": 3}, compare=[PDWOLS(better="higher")])


def with_weights(fit, n_trees=0, **weights):
    """The rule's blip, had cross-validation chosen these."""
    stage = results_of(fit).stages[0].fit
    mix = np.array([[weights.get(name, 0.0) for name in MEMBERS]])
    chosen = Mixes(stage.selection.support, weights=mix, n_trees=np.array([n_trees]))
    return steps_of(fit).refit(stage.nuisance, stage.initial, stage.path, chosen).blip


def test_it_learns_an_effect_that_no_sum_of_terms_can(fit):
    x = registry(seed=1)[2]
    assert ((fit.recommend(x) == 1) == (effect(x) > 0)).mean() > 0.9
    assert fit.verdict.name == "tailoring_helps"
    assert results_of(fit).replicates is None


def test_the_constant_member_is_robinsons_regression_by_statsmodels(fit):
    y, a, _ = registry()
    initial = results_of(fit).stages[0].fit.initial
    mean = (initial.propensity * initial.expected).sum(axis=0)
    theirs = sm.OLS((y - mean).to_numpy(), a - initial.propensity[1]).fit().params[0]
    assert_allclose(with_weights(fit, constant=1.0).coef[0, 0], theirs)


def test_the_stored_trees_predict_as_lightgbm_does(fit):
    members = steps_of(fit)._members(results_of(fit).stages[0].fit.initial, 1)
    theirs = boost(members.glm, members._additive(members.glm, members.cuts), 30, 1, members._bands)
    ours = with_weights(fit, 30, boosted=1.0).effects(results_of(fit).cohort.stages[0].modifiers)[1]
    assert_allclose(ours, theirs(members.glm.design), atol=1e-10)


def test_importance_and_partial_effects_find_the_true_modifiers(fit):
    table = fit.importance.set_index("column")
    assert set(table.index[:2]) == {"x1", "x2"}
    assert (table.low[:2] > 0).all()
    assert table.share["x3"] < 0.05
    assert table.share.sum() == pytest.approx(1)
    x = registry()[2]
    by_hand = [fit.effects(x.assign(site=site))[1].mean() for site in "AB"]
    ours = fit.partial_effects.query("column == 'site'").set_index("level").effect
    assert ours["B"] - ours["A"] == pytest.approx(by_hand[1] - by_hand[0], abs=0.02)
    assert {"importance", "partial_effects"} <= set(fit.figures())


def test_the_cost_of_readability_is_the_paired_difference_in_value(fit):
    flexible, readable = fit.comparison.itertuples()
    assert readable.lead == pytest.approx(readable.estimate - flexible.estimate)
    assert readable.lead_high < 0
    (sentence,) = ComparisonView(fit, Statements(results_of(fit), fit.rule)).readability
    assert sentence.startswith(f"Readability has a cost: the flexible r_learner gains {-readable.lead:.2f}"[:-1])


def test_rules_under_different_costs_have_no_lead():
    others = [PDWOLS(better="lower"), PDWOLS(better="lower", cost=0.3)]
    fit = RLearner(better="lower", cost=0.3).fit(*simulate("continuous"), inference={"folds": 2}, compare=others)
    main, unlike, like = fit.comparison.itertuples()
    assert np.isnan(unlike.lead)
    assert like.lead == pytest.approx(like.gain - main.gain)


def test_under_one_odds_ratio_the_benefit_follows_the_risk():
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=(8000, 6)), rng.integers(2, size=8000)
    link = -2.5 + x.sum(axis=1) / 2
    fit = RLearner(outcome="binary", better="lower").fit(rng.binomial(1, expit(link - 0.6 * a)), a, x)
    truth = expit(link) - expit(link - 0.6)
    assert np.corrcoef(fit.benefit(x), truth)[0, 1] > 0.85
    assert np.abs(fit.absolute_benefit(x) - truth).mean() < truth.mean() / 3


def test_a_forced_modifier_stays():
    y, a, x = simulate("continuous", slope=0)
    assert "x4" in RLearner(better="higher").fit(y, a, x, forced=["x4"]).selected


def test_patients_who_are_seldom_treated_count_in_full():
    rng = np.random.default_rng(0)
    x, frail = rng.normal(size=(6000, 2)), rng.random(6000) < 0.4
    a = rng.binomial(1, np.where(frail, 0.06, 0.5))
    fit = RLearner(better="higher").fit(rng.normal(a * np.where(frail, -3, 1)), a, x, 1.0 * frail[:, None])
    assert fit.effects(x)[1].mean() == pytest.approx(0.6 * 1 - 0.4 * 3, abs=0.15)


def test_a_rare_count_that_marks_great_harm_is_found():
    _, a, x = simulate("continuous", 10_000)
    x["bleeds"] = np.where(x.index < 40, 1 + x.index % 3, 0)
    y = np.random.default_rng(1).normal(a * np.where(x.bleeds, -10, 1))
    assert set(RLearner(better="higher").fit(y, a, x).recommend(x[:40])) == {0}
