"""The R-learner, and the tables that look inside it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import simulate, xs
from numpy.testing import assert_allclose
from scipy.special import expit

from blipflow.estimators import PDWOLS, RLearner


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


def test_it_learns_an_effect_that_no_sum_of_terms_can(fit):
    x = registry(seed=1)[2]
    assert ((fit.recommend(x) == 1) == (effect(x) > 0)).mean() > 0.9
    assert fit.verdict.name == "tailoring_helps"
    assert fit.coefficients.selection_rate.isna().all()


def test_without_modifiers_it_is_robinsons_regression_by_statsmodels():
    y, a, x = simulate("continuous", slope=0)
    z, propensity = sm.add_constant(x), 0.55
    mean = sm.OLS(y, z.assign(a=a)).fit().predict(z.assign(a=propensity)).to_numpy()
    theirs = sm.OLS(y - mean, a - propensity).fit().params
    fit = RLearner(better="higher", baseline="linear").fit(y, a, confounders=x, propensity=propensity)
    assert_allclose(fit.effects(x)[1], theirs[0])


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
