"""Forward selection, on simulated trials."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import by_term, simulate, warning_names, xs
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

from blipflow.estimators import PDR, PDWOLS, Rule

ESTIMATOR = PDWOLS(better="higher")
SPLIT = {"bootstrap": 0, "folds": 0, "split": True}


def trial(effect, n=3000, seed=0):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({
        "egfr": rng.normal(60, 20, n).round(),
        "age": rng.uniform(30, 90, n).round(),
        "site": rng.choice(list("ABCDEF"), n, p=[0.3, *[0.14] * 5]),
    })  # fmt: skip
    a = rng.integers(2, size=n)
    return 0.02 * x.age + a * effect(x) + rng.normal(size=n), a, x


def step(x):
    return np.where(x.egfr > 45, 0.6, -0.6)


def terms(fit):
    return fit.coefficients.query("selected").term[1:].tolist()


def test_a_step_is_found_at_its_round_threshold_and_is_told_exactly():
    fit = ESTIMATOR.fit(*trial(step), inference=SPLIT)
    assert terms(fit) == ["above(egfr, 45)"]
    assert fit.selected == ["egfr"]
    assert "Choose treatment = 1 when egfr is above 45" in fit.summary()
    stored = Rule.model_validate_json(fit.rule.model_dump_json())
    assert stored.recommend(pd.DataFrame({"egfr": [44, 45, 45.1]})).tolist() == [0, 0, 1]


def test_a_chosen_threshold_has_an_interval_from_the_split_sample_only():
    row = ESTIMATOR.fit(*trial(step), inference=SPLIT).coefficients.set_index("term").loc["above(egfr, 45)"]
    assert row[["full_low", "full_high", "refit_se"]].isna().all()
    assert row.split_low < 1.2 < row.split_high


def test_the_rule_is_least_squares_on_its_terms():
    y, a, x = trial(step)
    fit = PDWOLS(better="higher", baseline="linear").fit(y, a, x, propensity=0.5)
    above = (x.egfr > 45) * 1.0
    columns = pd.get_dummies(x, drop_first=True, dtype=float).assign(above=above, a=a, a_above=a * above)
    expected = sm.OLS(y, sm.add_constant(columns)).fit().params
    assert_allclose(by_term(fit, "estimate")[["(Intercept)", "above(egfr, 45)"]], expected[["a", "a_above"]])


def test_a_bend_is_found():
    def bend(x):
        return 0.5 - 0.12 * np.maximum(x.age - 70, 0)

    y, a, x = trial(bend)
    fit = ESTIMATOR.fit(y, a, x)
    assert terms(fit) == ["excess(age, 70)"]
    assert np.abs(fit.effects(x).iloc[:, -1] - bend(x)).max() < 0.3


def test_a_line_stays_a_line():
    found = [terms(ESTIMATOR.fit(*trial(lambda x: 0.02 * (x.egfr - 60), 1500, seed))) for seed in range(20)]
    assert found.count(["egfr"]) >= 17


def test_a_category_enters_whole_whichever_level_differs():
    fit = ESTIMATOR.fit(*trial(lambda x: np.where(x.site == "A", -0.25, 0.25)))
    assert terms(fit) == [f"site[{level}]" for level in "BCDEF"]


def test_noise_is_seldom_selected():
    assert sum(bool(ESTIMATOR.fit(*trial(lambda x: 0.3, 500, seed)).selected) for seed in range(30)) <= 3


def test_a_main_effect_is_not_charged_to_its_modifier():
    y, a, x = trial(lambda x: 0.008 * (x.egfr - 60))
    fits = [ESTIMATOR.fit(y + slope * x.egfr, a, x) for slope in (0, -0.004, 1)]
    assert [fit.selected for fit in fits] == [["egfr"]] * 3
    assert_allclose(fits[2].coefficients.estimate, fits[0].coefficients.estimate, atol=1e-8)


@pytest.mark.parametrize("outcome", ["count", "binary"])
def test_ratios_step_too(outcome):
    _, a, x = trial(step)
    link = a * 1.5 * step(x) + 0.01 * (x.age - 60)
    rng = np.random.default_rng(1)
    y = rng.poisson(np.exp(link)) if outcome == "count" else rng.binomial(1, expit(link))
    fit = PDR(outcome=outcome, better="higher").fit(y, a, x)
    assert terms(fit) == ["above(egfr, 45)"]
    assert by_term(fit, "estimate")["above(egfr, 45)"] == pytest.approx(1.8, abs=0.5)


def test_the_reference_arm_and_the_order_of_rows_change_nothing():
    y, a, x = trial(step)
    fit = ESTIMATOR.fit(y, a, x)
    other = ESTIMATOR.fit(y[::-1], a[::-1], x[::-1], reference=1)
    assert_allclose(other.coefficients.estimate, -fit.coefficients.estimate, atol=1e-6)


@pytest.mark.parametrize(("estimator", "outcome"), [(PDWOLS, "continuous"), (PDR, "count"), (PDR, "binary")])
@given(seed=st.integers(0, 10**6), power=st.integers(-3, 4))
def test_decimal_units_and_the_order_of_rows_do_not_matter(estimator, outcome, seed, power):
    y, a, x = simulate(outcome, 400, seed)
    order = np.random.default_rng(seed).permutation(len(y))
    moved = x * 10.0**power
    plain = estimator(outcome=outcome, better="lower").fit(y, a, x)
    other = estimator(outcome=outcome, better="lower").fit(y[order], a[order], moved.iloc[order])
    assert_allclose(other.benefit(moved), plain.benefit(x), atol=1e-5)


def test_a_half_that_is_too_small_for_every_candidate_still_gives_intervals():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(500, 50)), columns=xs(50))
    a = rng.integers(2, size=500)
    fit = PDWOLS(better="higher").fit(a * x.x1 + rng.normal(size=500), a, x, inference=SPLIT)
    assert "split_unavailable" not in warning_names(fit)
    assert by_term(fit, "split_low")["x1"] < 1 < by_term(fit, "split_high")["x1"]


def test_unbalanced_arms_cost_no_precision_when_the_baseline_is_right():
    """The stated propensity is wrong, so the rule must be least squares with every main effect refitted."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(1000, 4)), columns=xs(4))
    a = rng.binomial(1, expit(x.x1 + x.x2))
    y = 2 * x.x2 + a * (1 + x.x1) + rng.normal(size=1000)
    fit = PDWOLS(better="higher", baseline="linear").fit(y, a, x, propensity=0.5)
    expected = sm.OLS(y, sm.add_constant(x.assign(a=a, a_x1=a * x.x1))).fit().params
    assert terms(fit) == ["x1"]
    assert_allclose(by_term(fit, "estimate")[["(Intercept)", "x1"]], expected[["a", "a_x1"]])
