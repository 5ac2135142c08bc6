"""Three arms, of which one is never given in kidney disease. The other two must still be compared there."""

import numpy as np
import pandas as pd
import pytest
from helpers import by_term, warning_names
from scipy.special import expit

from blipflow.estimators import PDR, PDWOLS, ALearning, BenefitScore, RLearner, Stage

NO_VALUE = {"bootstrap": 0, "split": False, "folds": 0}
DEFAULTS = [(PDWOLS, "continuous"), (PDR, "binary")]


def registry(outcome, closed, effects, *, strays=0.0, n=12_000):
    """`effects` holds each arm's effect without kidney disease, and with it. Open arms are equally likely."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"age": rng.normal(size=n), "egfr": rng.normal(55, 20, n)})
    x["kidney"] = ill = 1 * (x.egfr < 45).to_numpy()
    chances = np.ones((3, n))
    chances[closed, ill == 1] = strays
    arm = (rng.random(n) > (chances / chances.sum(axis=0)).cumsum(axis=0)[:-1]).sum(axis=0)
    link = 0.3 * x.age.to_numpy() + np.array(effects)[arm, ill]
    y = rng.normal(link) if outcome == "continuous" else rng.binomial(1, expit(link))
    return y, arm, x


@pytest.mark.parametrize("modifier", ["kidney", "egfr"])
@pytest.mark.parametrize(("estimator", "outcome"), DEFAULTS)
def test_a_drugs_harm_is_seen_where_another_is_never_given(estimator, outcome, modifier):
    y, arm, x = registry(outcome, 2, [(0, 0), (0.5, -0.8), (0.1, 0.1)])
    fit = estimator(outcome=outcome, better="higher").fit(y, arm, x[["age", modifier]], reference=0, inference=NO_VALUE)
    assert fit.rule.effects(x)[1][x.kidney == 1].mean() == pytest.approx(-0.8, abs=0.15)
    assert np.mean(fit.recommend(x) == 1 - x.kidney) > 0.97


@pytest.mark.parametrize("strays", [0, 0.02])
@pytest.mark.parametrize(("estimator", "outcome"), [*DEFAULTS, (ALearning, "continuous"), (RLearner, "continuous")])
def test_two_drugs_are_compared_where_the_reference_is_hardly_given(estimator, outcome, strays):
    y, arm, x = registry(outcome, 0, [(0, 0), (0.1, 0.1), (0.6, -0.6)], strays=strays)
    fit = estimator(outcome=outcome, better="higher").fit(y, arm, x[["age", "kidney"]], reference=0, inference=NO_VALUE)
    assert np.mean(fit.recommend(x) == 2 - x.kidney) > 0.97


def test_a_benefit_score_measures_each_arm_from_those_that_are_open():
    y, arm, x = registry("continuous", 2, [(0, 0), (0.5, 0.5), (-0.3, -0.3)])
    estimator = BenefitScore(outcome="continuous", better="higher", penalty="none", augment=False)
    fit = estimator.fit(y + 2 * x.kidney, arm, x[["age"]], x[["kidney"]], reference=0, inference=NO_VALUE)
    assert fit.rule.effects(x).mean().tolist() == pytest.approx([0.5, -0.3], abs=0.1)


def test_two_arms_are_compared_at_sites_that_lack_the_third():
    rng = np.random.default_rng(0)
    site = rng.integers(30, size=6000)
    arm = rng.integers(2 + (site < 5))
    fit = PDWOLS(better="higher").fit(rng.normal(site / 10), arm, cluster=site, reference=0, inference=NO_VALUE)
    assert fit.coefficients.full_se[0] < 1.5 * 2 / np.sqrt(6000)  # the five sites alone would give three times that


def test_only_the_closed_arms_coefficient_is_not_estimated():
    y, arm, x = registry("continuous", 2, [(0, 0), (0.5, -0.8), (0.1, 0.1)])
    site = np.arange(len(y)) % 40
    fit = PDWOLS(better="higher").fit(y, arm, x[["kidney"]], reference=0, cluster=site, inference=NO_VALUE)
    slopes = fit.coefficients.query("term == 'kidney'")
    assert slopes.full_estimate.tolist() == pytest.approx([-1.3, np.nan], abs=0.12, nan_ok=True)
    assert slopes.full_se.notna().tolist() == [True, False]
    assert "modifier_not_estimable" not in warning_names(fit)


def test_a_small_arm_that_lacks_a_flag_by_chance_does_not_remove_it():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"age": rng.normal(size=6000), "flag": rng.binomial(1, 0.05, 6000)})
    arm = rng.integers(2, size=6000)
    arm[np.flatnonzero(x.flag == 0)[:30]] = 2
    y = rng.normal((arm == 1) * np.where(x.flag, -1.5, 0.4))
    fit = PDWOLS(better="higher").fit(y, arm, x, reference=0, inference=NO_VALUE)
    assert (fit.recommend(x) == 1 - x.flag).all()


def test_a_second_line_drug_that_follows_one_first_line_does_not_hide_anothers_harm():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"age": rng.normal(size=6000), "first": rng.integers(2, size=6000)})
    second = rng.integers(2 + x["first"])
    y = rng.normal((second == 1) * np.where(x["first"], 0.5, -0.5))
    stages = [Stage(x["first"], modifiers=x[["age"]]), Stage(second, modifiers=x)]
    fit = PDWOLS(better="higher").fit_stages(y, stages, inference=NO_VALUE)
    assert (fit.recommend(x, stage=2) == x["first"]).all()


@pytest.mark.parametrize("estimator", [PDWOLS, ALearning])
def test_each_effect_is_the_mean_over_those_who_could_have_the_drug(estimator):
    y, arm, x = registry("continuous", 2, [(0, 0), (-1, 1), (-0.3, -0.3)])
    method = estimator(outcome="continuous", better="higher")
    fit = method.fit(y, arm, x[["age"]], x[["kidney"]], reference=0, inference=NO_VALUE)
    assert fit.rule.effects(x).mean().tolist() == pytest.approx([2 * x.kidney.mean() - 1, -0.3], abs=0.07)


@pytest.mark.parametrize(("estimator", "outcome"), [(PDWOLS, "continuous"), (PDR, "count")])
def test_a_wrong_treatment_free_model_does_not_pass_for_the_closed_arms_effect(estimator, outcome):
    _, arm, x = registry("continuous", 2, np.zeros((3, 2)))
    y = np.random.default_rng(1).poisson(np.exp(x.kidney * x.age))  # the model lacks this product
    method = estimator(outcome=outcome, better="higher", penalty="none", baseline="linear")
    fit = method.fit(y, arm, x[["age"]], x[["kidney"]], reference=0, inference=NO_VALUE)
    assert np.abs(by_term(fit, "full_estimate", arm="2")).max() < 0.08
