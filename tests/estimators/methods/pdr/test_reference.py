"""Numbers computed outside this project; tests/reference/pdr/expected.json names each source."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import (
    SIMPLE_MODELS,
    assert_matches,
    blip_of,
    by_term,
    main_effects,
    make_design,
    reference_cases,
    reference_data,
    results_of,
    xs,
)
from numpy.testing import assert_allclose

from blipflow.estimators import PDR, ALearning
from blipflow.estimators.methods.fitting import fit_with_steps
from blipflow.estimators.methods.pdr import PDRMethod, PDROptions
from blipflow.estimators.methods.pdr.penalized import raw_column_sd
from blipflow.estimators.methods.tuning import heredity_factors
from blipflow.estimators.nuisance.propensity import Nuisance
from blipflow.estimators.numerics.kernel import elastic_net_path
from blipflow.estimators.numerics.solution import Solution

CASES = reference_cases("pdr")
# Case number: outcome, baseline terms, blip terms, treatment model terms.
MODELS = {
    **dict.fromkeys([0, 1, 2, 3, 4], ("count", xs(6), xs(6), xs(6))),
    **dict.fromkeys([5, 6], ("count", xs(6), xs(1), xs(2))),
    **dict.fromkeys([7, 8], ("count", xs(4), xs(2), xs(2))),
    10: ("binary", xs(4), xs(4), xs(4)),
    11: ("binary", xs(4), xs(2), ["x1", "x2", "d"]),
    **dict.fromkeys([12, 13, 14], ("binary", xs(15), xs(15), [*xs(15), "d"])),
}
WITH_FOLLOW_UP = (7, 8)
AS_IN_R = {"baseline": "linear", "exposure": "rate"}


def fit_case(number, estimator, sandwich="hc3", **options):
    outcome, baseline, blip, treatment = MODELS[number]
    data = reference_data("pdr", CASES[number])
    timed = number in WITH_FOLLOW_UP
    as_in_r = AS_IN_R | ({"penalty": "lasso"} if estimator is PDR else {})
    return estimator(outcome=outcome, better="higher", **as_in_r | options).fit(
        data.y_t if timed else data.y,
        data.a,
        modifiers=data[blip],
        confounders=data[baseline],
        propensity_terms=data[treatment],
        exposure=data.t if timed else None,
        inference={"bootstrap": 0, "folds": 0, "sandwich": sandwich},
        **SIMPLE_MODELS,
    )


def case_steps(number, **options):
    outcome, baseline, blip, treatment = MODELS[number]
    timed = {"y": "y_t", "exposure": "t"} if number in WITH_FOLLOW_UP else {}
    terms = {"modifiers": blip, "confounders": baseline, "propensity": {"terms": treatment}}
    stage = make_design(reference_data("pdr", CASES[number]), outcome, **terms, **timed)
    return PDRMethod(PDROptions(**AS_IN_R | {"penalty": "lasso"} | options)).steps(stage, 1)


def run(steps):
    (stage_fit,) = fit_with_steps(lambda index, y: steps, 1)
    return stage_fit


@pytest.mark.parametrize("number", [0, 5, 10])
def test_a_learning_matches_drgee(number):
    case = CASES[number]
    fit = fit_case(number, ALearning, "hc0")
    assert_matches(by_term(fit, "estimate"), case["expected"]["blip"], case)
    drgee_factor = np.sqrt(fit.n_rows / (fit.n_rows - 1))
    assert_matches(by_term(fit, "full_se") * drgee_factor, case["expected"]["blip_se"], case)


@pytest.mark.parametrize(
    ("number", "options"),
    [(1, {"weights": "paper"}), (2, {}), (6, {}), (7, {"exposure": "offset"}), (8, {}), (11, {})],
)
def test_unpenalized_root_and_its_sandwich(number, options):
    case = CASES[number]
    expected = case["expected"]
    for sandwich in ("hc0", "hc3"):
        fit = fit_case(number, PDR, sandwich, penalty="none", **options)
        assert_matches(by_term(fit, "estimate"), expected["blip"], case)
        assert_matches(by_term(fit, "full_se"), expected[f"blip_se_{sandwich}"], case)
    steps = case_steps(number, penalty="none", **options)
    assert_matches(main_effects(steps.stage, run(steps).refit.solution.coef), expected["baseline"], case)


@pytest.mark.parametrize("number", [3, 12])
def test_one_step_fit_matches_glmnet(number):
    case = CASES[number]
    steps = case_steps(number)
    stage = steps.stage
    initial = run(steps).initial
    factors = heredity_factors(stage, initial.pilot.coef)
    path = elastic_net_path(steps.glm(initial.weights), factors, np.array([0.02, 0.002]))
    for coef, expected in zip(path.coefs, case["expected"].values(), strict=True):
        assert_matches(blip_of(stage, coef), expected["blip"], case)
        assert_matches(main_effects(stage, coef), expected["baseline"], case)


@pytest.mark.parametrize("number", [4, 13])
def test_the_lasso_from_start_to_refit(number):
    case = CASES[number]
    expected = case["expected"]
    fit = fit_case(number, PDR)
    steps = case_steps(number)
    stage_fit = run(steps)
    ours = [stage_fit.path.lambdas[0], stage_fit.initial.dispersion]
    assert_allclose(ours, [expected["lambda_max"], expected["phi"]], **case["tolerance"])
    assert stage_fit.selection.index == expected["grid_index"]
    assert fit.selected == expected["selected"]
    baseline = main_effects(steps.stage, stage_fit.path.coefs[stage_fit.selection.index])
    assert_matches(baseline, expected["penalized_baseline"], case)
    assert_matches(by_term(fit, "penalized"), expected["penalized_blip"], case)
    assert_matches(by_term(fit, "estimate"), expected["refit_blip"], case)
    assert_matches(by_term(fit, "refit_se"), expected["refit_blip_se_hc3"], case)


def test_the_authors_recipe_can_be_built_from_our_parts():
    """Their code departs from their paper: another treatment model, cubed factors, and no heredity."""
    case = CASES[14]
    expected = case["expected"]
    steps = case_steps(14, initial="a_learning")
    stage = steps.stage
    z = steps.treatment_model.basis.z
    joint = np.hstack([z, stage.y[:, None] * stage.basis.z])
    coef = sm.Logit(stage.arm, joint).fit(disp=0, tol=1e-12).params[: z.shape[1]]
    initial = steps.initial(Nuisance(Solution(coef, np.ones(len(coef), bool), np.zeros(len(coef)))))
    assert_matches(blip_of(stage, initial.pilot.coef), expected["initial_blip"], case)

    sd = np.tile(np.r_[1, stage.basis.sd], 2)
    factors = np.abs(initial.pilot.coef / sd) ** -3 * raw_column_sd(stage, initial.weights) / sd
    factors[stage.layout.free] = 0
    (coef,) = elastic_net_path(steps.glm(initial.weights), factors, np.array([0.004956045428])).coefs
    assert_matches(blip_of(stage, coef), expected["blip"], case)
    assert_matches(main_effects(stage, coef), expected["baseline"], case)


def test_three_arms():
    case = CASES[9]
    data = reference_data("pdr", case)
    estimator = PDR(outcome="count", better="higher", penalty="none")
    fit = estimator.fit(data.y_arm, data.arm, data[xs(2)], data[xs(4)], propensity_terms=data[xs(2)])
    for arm in "12":
        assert_matches(by_term(fit, "estimate", arm=arm), case["expected"][f"blip_arm{arm}"], case)
    baseline = main_effects(results_of(fit).design(0), results_of(fit).stages[0].fit.solution.coef)
    assert_matches(baseline, case["expected"]["baseline"], case)
