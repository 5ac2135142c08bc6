"""The doubly robust score of a censored time: against its formula, against simulated truth, and under invariances."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import results_of, simulate, warning_names
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

from blipflow.estimators import PDWOLS, ALearning, BenefitScore, QLearning, ValueSearch
from blipflow.estimators.nuisance.survival import course, hazard
from blipflow.estimators.simulations.parts import VALUE_ONLY, average_effect
from blipflow.estimators.simulations.survival import DESIGNS, Registry

LONGER, FEWER = PDWOLS(outcome="survival", better="higher"), PDWOLS(outcome="survival", better="lower")
EVERYTHING = Registry(n=400, frailty=0.5, confounding=0.5, dropout=(0.1, 0.3), competing=0.1, latest_entry=2)


def fit_design(design, seed=0, estimator=None, **changes):
    estimator = estimator or (FEWER if design.measure == "risk" else LONGER)
    return estimator.fit(**design.draw(np.random.default_rng(seed)) | changes)


def assert_near_truth(fit, design):
    value = fit.value.set_index("policy").loc[["always 0", "always 1"]]
    assert (abs(value.estimate - design.truth) < 3 * value.se).all()


def by_the_formula(completed, outcome, row):
    """The prediction, plus the sum over steps of what happened less what was expected, each over its chance."""
    hazards = completed.hazards
    grid, arm = hazards.grid, hazards.arm[row]
    steps = range(grid.n_steps)
    event, competing, censoring, entry = (
        np.array([model.at(step)[arm, row] for step in steps])
        for model in (hazards.event, hazards.competing, hazards.censoring, hazards.entry)
    )
    entered = np.array([np.prod(1 - entry[::-1][step + 1 :]) for step in steps])
    uncensored = np.cumprod(1 - censoring)
    observed = entered * uncensored / (np.diff(entered, prepend=0) @ np.r_[1, uncensored[:-1]])
    weights = completed.stand_in[:, arm] / np.maximum(observed, 0.05) / completed.entry_weights[row]
    with_event = outcome.without_event + outcome.change_by_event(grid.times)

    def expected_from(step):
        if step == grid.n_steps:
            return outcome.without_event
        going_on = (1 - event[step] - competing[step]) * expected_from(step + 1)
        return event[step] * with_event[step] + competing[step] * outcome.without_event + going_on

    total = expected_from(0)
    for step in range(grid.start[row], grid.stop[row]):
        then = expected_from(step + 1)
        if step == grid.stop[row] - 1 and (grid.event[row] or grid.competing[row]):
            then = outcome.without_event + grid.event[row] * outcome.change_by_event(outcome.survival.time)[row]
        total += weights[step] * (then - expected_from(step))
    return expected_from(0), total


@pytest.mark.parametrize("measure", ["mean_time", "risk"])
def test_the_recursion_is_the_sum_over_martingale_residuals(measure):
    results = results_of(fit_design(replace(EVERYTHING, measure=measure)))
    completed, rows = results.completed, range(25)
    expected, pseudo_outcome = np.transpose([by_the_formula(completed, results.cohort.outcome, row) for row in rows])
    assert_allclose(completed.hazards.own(completed.expected)[rows], expected, atol=1e-7)
    assert_allclose(completed.pseudo_outcome[rows], pseudo_outcome, atol=1e-7)


def test_without_censoring_the_pseudo_outcome_is_the_outcome():
    data = replace(DESIGNS["crossing hazards"], n=300).draw(np.random.default_rng(0))
    assert_allclose(results_of(LONGER.fit(**data)).cohort.outcome.y, np.minimum(data["y"], 2), atol=1e-12)
    assert_allclose(results_of(FEWER.fit(**data | {"measure": "risk"})).cohort.outcome.y, data["y"] <= 2, atol=1e-12)


def test_chunks_of_patients_change_nothing(monkeypatch):
    whole = fit_design(EVERYTHING)
    curves = whole.curves
    monkeypatch.setattr(course, "_CHUNK_ROWS", 150)
    pd.testing.assert_frame_equal(fit_design(EVERYTHING).curves, curves)


@pytest.mark.slow
@settings(max_examples=5)
@given(seed=st.integers(0, 99), unit=st.sampled_from([1 / 12, 365.25]), decimals=st.sampled_from([1, 9]))
def test_units_row_order_and_labels_change_nothing(seed, unit, decimals):
    data = EVERYTHING.draw(np.random.default_rng(seed))
    data["entry"] = data["entry"].round(decimals)
    data["y"] = np.maximum(data["y"].round(decimals), (data["entry"] + 0.1).round(decimals))
    order = np.random.default_rng(1).permutation(len(data["y"]))
    other = {
        "y": unit * data["y"][order],
        "a": data["a"][order],
        "modifiers": 3 * data["modifiers"].iloc[order] + 100,
        "event": np.array(["lost", "relapse", "died"])[data["event"][order]],
        "entry": unit * data["entry"][order],
    }
    first = LONGER.fit(**data, inference=VALUE_ONLY)
    second = LONGER.fit(**other, horizon=unit * 5, event_value="relapse", competing="died", inference=VALUE_ONLY)
    assert_allclose(second.value.estimate / unit, first.value.estimate, atol=1e-6)
    assert_allclose(second.curves[["risk", "low", "at_risk"]], first.curves[["risk", "low", "at_risk"]], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
def test_each_design_has_its_true_values_and_no_false_verdict(name):
    design = replace(DESIGNS[name], n=12_000)
    fit = fit_design(design, inference=VALUE_ONLY)
    assert_near_truth(fit, design)
    assert fit.verdict.name == "no_evidence"
    assert ("thin_follow_up" in warning_names(fit)) == (name == "staggered entry")


def test_the_truth_of_the_designs_is_right():
    assert_allclose(DESIGNS["staggered entry"].truth, 3.518, atol=5e-4)
    assert_allclose(DESIGNS["crossing hazards"].truth, [1.648, 1.495], atol=5e-4)


def test_the_share_on_the_event_model_alone_is_the_time_past_the_closing_date():
    times = np.linspace(0, 5, 501)
    past_closing = np.average(np.maximum(times - 1, 0) / 9, weights=np.exp(-0.15 * times))
    assert_allclose(fit_design(DESIGNS["staggered entry"]).follow_up.model_alone[:2], past_closing, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("left_out", [{"event"}, {"censoring"}, {"event", "censoring"}])
def test_the_frailty_may_be_left_out_of_either_model_but_not_of_both(left_out, monkeypatch):
    fit_hazard = hazard.HazardModels.fit

    def without_covariates(models, name, *arguments, **options):
        models._n_columns = 0 if name in left_out else 4
        return fit_hazard(models, name, *arguments, **options)

    monkeypatch.setattr(hazard.HazardModels, "fit", without_covariates)
    effect = average_effect(fit_design(replace(DESIGNS["dropout by arm and frailty"], n=40_000)))
    assert (effect.low < 0 < effect.high) == (len(left_out) == 1)


@pytest.mark.slow
def test_auto_finds_a_bend_that_misleads_linear_hazards():
    design = replace(DESIGNS["dropout by arm and frailty"], n=20_000, dropout=(0.03, 0.3), wrong="both")
    linear = PDWOLS(outcome="survival", better="higher", baseline="linear")
    misled = average_effect(fit_design(design, estimator=linear, inference=VALUE_ONLY | {"learner": "linear"}))
    fit = fit_design(design, inference=VALUE_ONLY)
    assert misled.low > 0
    assert average_effect(fit).low < 0 < average_effect(fit).high
    assert fit.nuisance_models.query("chosen == 'stack'").model.tolist() == ["event hazard", "censoring hazard"]


@pytest.mark.slow
def test_times_in_whole_years_are_exact():
    """Events and censorings tie heavily, and events come first."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=30_000)
    a = rng.binomial(1, expit(x))
    event, lost = rng.geometric(0.3 * expit(x) + 0.05), rng.geometric(0.1 + 0.2 * a * (x < 0))
    fit = FEWER.fit(np.minimum(event, lost), a, {"x": x}, event=event <= lost, horizon=4, measure="risk")
    ends = fit.curves.query("time == 4 and estimator == 'adjusted' and recommended.isna()")
    assert (abs(ends.risk - np.mean(event <= 4)) < (ends.high - ends.risk) * 1.5).all()


def tailored(n):
    """The log hazard ratio is -(0.3 - x1); censoring is heavier under treatment, and in those whom it helps."""
    _, a, x = simulate("continuous", n, 0)
    rng = np.random.default_rng(1)
    time, lost = rng.exponential(np.exp(a * (0.3 - x.x1))), rng.exponential((4 - 2 * a) * np.exp(0.3 * x.x1))
    return {"y": np.minimum(time, lost), "a": a, "modifiers": x, "event": time < lost, "horizon": 2}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        *((estimator, {}) for estimator in (PDWOLS, BenefitScore, ValueSearch, ALearning, QLearning)),
        *((BenefitScore, {"loss": loss}) for loss in ("squared", "exponential")),
    ],
)
def test_the_value_of_a_survival_rule_is_its_restricted_mean(estimator, options):
    data = tailored(6000)
    inference = VALUE_ONLY | {"subgroups": "none"}
    fit = estimator(outcome="survival", better="higher", **options).fit(**data, inference=inference)
    x, value = data["modifiers"], fit.value.set_index("policy")
    for policy, arm in {"rule": fit.recommend(x), "observed": data["a"], "always 0": 0, "always 1": 1}.items():
        scale = np.exp(arm * (0.3 - x.x1))
        assert abs(value.estimate[policy] - np.mean(scale * (1 - np.exp(-2 / scale)))) < 3 * value.se[policy] < 0.08
    assert np.mean(fit.recommend(x) == (x.x1 < 0.3)) > 0.9
    assert fit.verdict.name == "tailoring_helps"
    last = fit.survival.query("time == 2").set_index(["recommended", "received"]).survival
    assert last["1", "1"] > last["1", "0"]
    assert last["0", "0"] > last["0", "1"]


@pytest.mark.parametrize("estimator", [PDWOLS, BenefitScore, ValueSearch])
def test_a_lower_risk_is_sought_in_the_same_patients_as_a_longer_time(estimator):
    data = tailored(2000)
    fit = estimator(outcome="survival", better="lower").fit(**data, measure="risk")
    assert np.mean(fit.recommend(data["modifiers"]) == (data["modifiers"].x1 < 0.3)) > 0.85


def test_with_crossing_hazards_the_default_is_right_and_the_cox_score_warns():
    design = DESIGNS["crossing hazards"]
    data = design.draw(np.random.default_rng(0))
    assert (BenefitScore(outcome="survival", better="higher").fit(**data).recommend(data["modifiers"]) == 0).all()
    assert BenefitScore(outcome="survival", better="higher", variant="paper").fit(**data).rule.scale.endswith("ratio")
    cox = BenefitScore(outcome="survival", better="higher", loss="cox")
    fit = LONGER.fit(**data, compare=[cox])
    assert (fit.recommend(data["modifiers"]) == 0).all()
    assert [(note.name, note.method) for note in fit.warnings] == [
        ("hazards_not_proportional", "benefit_score (loss: cox)")
    ]
    assert "hazards_not_proportional" in warning_names(cox.fit(**data))
    assert "hazards_not_proportional" not in warning_names(fit_design(DESIGNS["dropout by arm"], estimator=cox))


def test_a_term_of_the_propensity_alone_is_in_the_hazards_too():
    data = replace(DESIGNS["staggered entry"], n=1000, improvement=0.1).draw(np.random.default_rng(0))
    year = data["modifiers"][["year"]]
    data |= {"modifiers": data["modifiers"][["x1"]], "propensity_terms": year}
    alone, also = LONGER.fit(**data), LONGER.fit(**data, confounders=year)
    assert alone.curves.equals(also.curves)
    assert alone.hazard_ratios.equals(also.hazard_ratios)
    assert "thin_follow_up" in warning_names(alone)


@pytest.mark.slow
def test_the_frail_are_weighted_rightly_where_few_last_until_their_entry():
    design = Registry(n=40_000, hazard=(0.6, 0.42), frailty=1.0, dropout=(0.1, 0.1), latest_entry=4)
    assert_near_truth(fit_design(design, inference=VALUE_ONLY), design)
