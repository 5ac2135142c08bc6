"""Numbers computed outside this project; tests/reference/value-search/expected.json names each source."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import SIMPLE_MODELS, reference_cases, reference_data, results_of, steps_of, xs
from numpy.testing import assert_allclose

from blipflow.estimators import Fit, Inference, QLearning, ValueSearch
from blipflow.estimators.data.resampling import Resampler

CASES = {case["name"]: case for case in reference_cases("value-search")}
each_cohort = pytest.mark.parametrize("cohort", ["ks", "reg"])


def fit(cohort, **options):
    """Kang and Schafer's outcome model has no main effects of the rule's covariates, which ours always has."""
    data = reference_data("value-search", CASES[f"{cohort}_nuisance"])
    x, others = (data[xs(4, "z")], data[xs(4)]) if cohort == "ks" else (data[["age", "cost", "sex"]], None)
    main = None if others is None else list(others)
    return ValueSearch(better="higher", baseline="linear", main_effects=main, **options).fit(
        data.y, data.a, x, others, propensity_terms=x, **SIMPLE_MODELS
    )


def parts(result):
    return steps_of(result), results_of(result).stages[0].fit


def outcome_coefficients(cohort, steps, value_estimator, beta):
    """In the data's units, by regressing the fitted values under both arms on the raw columns."""
    values, names = steps.stage.data.covariates.values, list(steps.stage.data.covariates.names)
    main, blip = (xs(4), xs(4, "z")) if cohort == "ks" else (names, names)
    z, x = (np.c_[np.ones(len(values)), values[:, [names.index(name) for name in part]]] for part in (main, blip))
    coef = np.linalg.lstsq(np.block([[z, 0 * x], [z, x]]), value_estimator.outcome_design.predict(beta).ravel())[0]
    return dict(zip(["Intercept", *main, "a", *(f"a:{name}" for name in blip)], coef, strict=True))


def close(ours, expected, rtol):
    assert_allclose([ours[key] for key in expected], list(expected.values()), rtol=rtol)


@each_cohort
def test_nuisance_models(cohort):
    expected, (steps, stage) = CASES[f"{cohort}_nuisance"]["expected"], parts(fit(cohort, rule={"Intercept": 1}))
    basis = steps.stage.propensity_basis
    coef = stage.nuisance.model.coef
    value_estimator = steps.estimator(stage.nuisance)
    slopes = coef[1:] / basis.sd
    close(dict(zip(basis.names, [coef[0] - slopes @ basis.mean, *slopes], strict=True)), expected["propensity"], 1e-6)
    close(
        outcome_coefficients(cohort, steps, value_estimator, value_estimator.least_squares_coef),
        expected["outcome"],
        1e-6,
    )


@each_cohort
@pytest.mark.parametrize("estimator", ["ipwe", "aipwe"])
def test_fixed_rules_and_searches_match_dyntxregime(cohort, estimator):
    for expected in CASES[f"{cohort}_fixed_rules"]["expected"]["rules"]:
        result = fit(cohort, estimator=estimator, rule=expected["rule"])
        assert result.allocation.rows[2:].sum() == expected["n_treated"]
        assert_allclose(result.details.value[0], expected[estimator], rtol=1e-7)
    peer = CASES[f"{cohort}_search_{estimator}"]["expected"]
    assert_allclose(
        fit(cohort, estimator=estimator, rule=peer["peer_rule"]).details.value[0], peer["maximum"], rtol=1e-7
    )
    assert min(fit(cohort, estimator=estimator, seed=seed).details.value[0] for seed in range(5)) >= peer["maximum"]


@each_cohort
@pytest.mark.parametrize("estimator", ["ipwe", "nipwe", "aipwe", "opt1", "opt2", "opt3", "opt4"])
def test_every_estimator_and_its_sandwich(cohort, estimator):
    case = CASES[f"{cohort}_improved"]
    for entry in case["expected"]["rules"]:
        pilot = {"pilot": "outcome", "bandwidth": 1} if estimator in ("opt2", "opt4") else {}
        result, expected = fit(cohort, estimator=estimator, rule=entry["rule"], **pilot), entry[estimator]
        steps, stage = parts(result)
        assert_allclose(result.details.value[0], expected["value"], rtol=1e-5)
        assert_allclose(result.details.value[1], expected["se"], rtol=1e-4)
        value_estimator = steps.estimator(stage.nuisance, stage.initial.predictions)
        rule = results_of(result).recommended(0)
        if "beta" in expected:
            beta = value_estimator.estimate(rule).outcome_coef
            close(outcome_coefficients(cohort, steps, value_estimator, beta), expected["beta"], 1e-3)
        if value_estimator.pilot is not None:
            assert_allclose(value_estimator.pilot[:, :3].T, case["expected"]["kernel_first_rows"], rtol=1e-7)
        objective = steps.objective(stage.nuisance, stage.initial)
        objective.smooth = False
        assert_allclose(objective(standardised(steps, stage)), expected["value"], rtol=1e-5)


def standardised(steps, stage):
    to_data_units = steps.stage.basis.to_data_units(steps.layout.n_blip - 1)
    return np.linalg.solve(to_data_units, stage.refit.blip.coef[0])[None]


@each_cohort
def test_the_residual_pilot(cohort):
    expected = CASES[f"{cohort}_residual_pilot_opt4"]["expected"]
    ours = fit(cohort, estimator="opt4", rule=expected["rule"]).details.value
    assert_allclose(ours, [expected[key] for key in ("value", "se", "c_untreated", "c_treated")], rtol=1e-5)


@each_cohort
def test_the_smoothed_objective(cohort):
    expected = CASES[f"{cohort}_smoothed_objective"]["expected"]
    steps, stage = parts(fit(cohort, rule=expected["rule"]))
    assert_allclose(
        steps.objective(stage.nuisance, stage.initial)(standardised(steps, stage)), expected["objective"], rtol=1e-6
    )


def test_the_cross_fitted_value(monkeypatch):
    expected, data = CASES["reg_cross_fitted"]["expected"], reference_data("value-search", CASES["reg_cross_fitted"])
    monkeypatch.setattr(Resampler, "folds", lambda *_: (data.fold - data.fold.min()).to_numpy())
    estimator = QLearning(better="higher", baseline="linear", penalty="none")
    result = estimator.fit(
        data.y, data.a, data[["age", "cost", "sex"]], inference=Inference(bootstrap=0), **SIMPLE_MODELS
    )
    results, held = results_of(result), results_of(result).held_out
    assert (held.choices[0].sum(), np.count_nonzero(held.disagreement)) == (
        expected["n_treated"],
        expected["n_disagree"],
    )
    plain = Fit(
        replace(results, cross_fit=replace(results.cross_fit, held_out=replace(held, disagreement=0 * held.rule)))
    )
    for policy, key in {
        "rule": "value",
        "gain over always 0": "gain_over_none",
        "gain over always 1": "gain_over_all",
    }.items():
        row, without = (table.value.set_index("policy").loc[policy] for table in (result, plain))
        close({"estimate": row.estimate, "se": row.se, "se_plain": without.se}, expected[key], 1e-6)
