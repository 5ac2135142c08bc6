"""A drug that helps the severe, who often get it, and harms the rest, so that it does harm on average."""

from itertools import product

import numpy as np
import pytest
from helpers import warning_names
from scipy.special import expit

from blipflow import estimators
from blipflow.estimators import PDWOLS, Stage
from blipflow.estimators.simulations.confounding import severity_cohort
from blipflow.estimators.simulations.study import normals

HIGHER = PDWOLS(better="higher")
NO_VALUE = {"bootstrap": 0, "split": False, "folds": 0}


def assert_is_for_the_cohort(fit, cohort, confounders):
    truth = cohort.effects.mean()
    benefit = fit.absolute_benefit(cohort.modifiers.assign(**confounders))
    assert benefit.mean() == pytest.approx(truth, rel=0.4)
    assert (fit.recommend(cohort.modifiers) == 1).mean() < 0.1


@pytest.mark.parametrize(
    ("outcome", "visits"), [*product(["continuous", "binary", "count"], [False, True]), ("survival", False)]
)
def test_the_default_methods_effect_is_the_mean_over_the_cohort(outcome, visits):
    rng = np.random.default_rng(1)
    cohort, arguments = severity_cohort(outcome, rng, n=12_000)
    fit = cohort.fit(rng, visits, inference=NO_VALUE, **arguments)
    assert_is_for_the_cohort(fit, cohort, arguments["confounders"])
    assert [note.facts["columns"] for note in fit.warnings if note.name == "effect_averaged"] == [("severe",)]


@pytest.mark.parametrize("name", ["ALearning", "QLearning", "CLearning", "BenefitScore", "PolicyTree", "RLearner"])
def test_so_is_every_other_methods(name):
    rng = np.random.default_rng(1)
    cohort, arguments = severity_cohort("continuous", rng)
    y = rng.normal(cohort.links[cohort.arm, np.arange(5000)])
    method = getattr(estimators, name)(outcome="continuous", better="higher")
    fit = method.fit(y, cohort.arm, cohort.modifiers, **arguments)
    assert_is_for_the_cohort(fit, cohort, arguments["confounders"])


def test_the_published_method_keeps_its_overlap_weights():
    rng = np.random.default_rng(1)
    cohort, arguments = severity_cohort("continuous", rng)
    y = rng.normal(cohort.links[cohort.arm, np.arange(5000)])
    fit = PDWOLS(better="higher", variant="paper", penalty="none").fit(y, cohort.arm, **arguments)
    severe, mild = 0.3 * 0.5 * 0.5, 0.7 * 0.07 * 0.93
    assert fit.coefficients.estimate[0] == pytest.approx((severe - mild) / (severe + mild), abs=0.1)


def test_an_effect_that_bends_in_a_confounder_is_averaged_too():
    rng = np.random.default_rng(1)
    x, w = normals(rng, 5000, 3), rng.normal(size=5000)
    a = rng.binomial(1, expit(2 * w))
    fit = HIGHER.fit(rng.normal(w + a * (0.6 - 0.9 * w**2)), a, x, confounders={"w": w})
    # The mean effect is -0.3, and under overlap weights +0.2. Few are treated far out, so the estimate is rough.
    assert -0.6 < fit.absolute_benefit(x.assign(w=w)).mean() < 0


def test_a_confounder_that_only_decides_the_arm_costs_no_precision():
    rng = np.random.default_rng(1)
    x, w = normals(rng, 3000, 3), rng.normal(size=3000)
    a = rng.binomial(1, expit(2.5 * w))
    data = {"y": rng.normal(0.3 * a * x.x1), "a": a, "modifiers": x, "confounders": {"w": w}}
    default, inverse = (PDWOLS(better="higher", weights=each).fit(**data) for each in ("overlap", "ipw"))
    assert "effect_averaged" not in warning_names(default)
    assert default.coefficients.full_se.mean() < 0.8 * inverse.coefficients.full_se.mean()


def test_an_earlier_stage_is_tested_on_its_outcome_under_the_later_rule():
    rng = np.random.default_rng(0)
    x = normals(rng, 10_000, 1)
    severe = rng.binomial(1, 0.25, 10_000)
    first, second = rng.binomial(1, np.where(severe, 0.5, 0.05)), rng.integers(2, size=10_000)
    # The first drug helps the severe only if the second follows it, so their observed outcomes show no benefit.
    y = rng.normal(-0.7 * first + 1.7 * first * severe * (2 * second - 1))
    stages = [
        Stage(first, modifiers=x, confounders={"severe": severe}),
        Stage(second, modifiers={"primed": first * severe}, confounders={"severe": severe, "first": first}),
    ]
    fit = HIGHER.fit_stages(y, stages, inference=NO_VALUE)
    assert fit.rule.effects(x)[1].mean() == pytest.approx(-0.7 + 1.7 * 0.25, abs=0.12)
