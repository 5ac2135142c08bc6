"""From a fit's tables to always-valid intervals."""

import numpy as np
import pandas as pd
import pytest
from helpers import simulate
from scipy.stats import norm, t

from blipflow.estimators import PDWOLS, Stage
from blipflow.estimators.inference.confidence_sequence import always_valid_critical_value
from blipflow.estimators.results.looks import take_look
from blipflow.estimators.results.tables.columns import table

QUICK = {"bootstrap": 0, "folds": 2, "split": False, "learner": "linear"}
ESTIMATOR = PDWOLS(better="higher")
Y, A, X = simulate("continuous", 400)


def look_at(fit, first=None, level=0.95):
    return take_look(fit.rule, fit.average_effects, fit.value, level, first or {})


def standard_errors(effect, se):
    return (effect.always_high - effect.estimate) / se


def test_a_later_look_is_tuned_by_the_first_at_the_plans_level():
    fits = [ESTIMATOR.fit(Y[:n], A[:n], X[:n], inference=QUICK | {"level": 0.9}) for n in (150, 400)]
    first = look_at(fits[0], level=0.9)
    later = look_at(fits[1], first.first_information, level=0.9)
    (before,), (now,) = first.average_effects, later.average_effects
    first_se, se = ((effect.high - effect.estimate) / norm.ppf(0.95) for effect in (before, now))
    r = 2 * (first_se / se) ** 2
    assert standard_errors(now, se) == pytest.approx(np.sqrt((1 + 1 / r) * np.log((1 + r) / 0.1**2)))
    assert later.first_information == first.first_information
    gain = fits[1].verdict.gain
    assert (later.gain.over, later.gain.low, later.gain.high) == (gain.over, gain.low, gain.high)
    assert later.gain.always_low < gain.low


def test_few_clusters_widen_it_by_their_degrees_of_freedom():
    (effect,) = look_at(ESTIMATOR.fit(Y, A, X, cluster=np.arange(400) % 8, inference=QUICK)).average_effects
    se = (effect.high - effect.estimate) / t.ppf(0.975, 7)
    assert standard_errors(effect, se) == pytest.approx(always_valid_critical_value(0.95, 1, df=7))


def test_each_arm_of_each_stage_has_its_own():
    second = np.random.default_rng(1).integers(3, size=400)
    fit = ESTIMATOR.fit_stages(Y, [Stage(A, modifiers=X), Stage(second, modifiers=X)], inference=QUICK)
    look = look_at(fit)
    assert [(each.stage, each.arm, each.against) for each in look.average_effects] == [
        (1, "1", "0"),
        (2, "1", "0"),
        (2, "2", "0"),
    ]
    assert look.gain.over == fit.verdict.gain.over


def test_the_gain_must_hold_against_every_arm_even_if_the_rule_is_one_of_them():
    lines = {"always a": (1, 0.1), "always b": (1, 0.1), "gain over always a": (0, 0), "gain over always b": (0.1, 0.1)}
    value = pd.DataFrame(lines.values(), list(lines), ["estimate", "se"]).rename_axis("policy").reset_index()
    value = value.assign(
        low=value.estimate - norm.ppf(0.975) * value.se, high=value.estimate + norm.ppf(0.975) * value.se
    )
    gain = take_look(None, table("average_effects", []), value, 0.95, {}).gain
    assert (gain.over, gain.always_high, gain.always_excludes_zero) == ("always a", 0, False)
    assert gain.always_low == pytest.approx(0.1 - 0.1 * always_valid_critical_value(0.95, 1))

    value.loc[3, ["estimate", "low", "high"]] -= 1
    gain = take_look(None, table("average_effects", []), value, 0.95, {}).gain
    assert gain.always_high == pytest.approx(-0.9 + 0.1 * always_valid_critical_value(0.975, 1))
