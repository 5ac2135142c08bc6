"""Numbers computed outside this project; tests/reference/pdr/expected.json names each source."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import (
    SIMPLE_MODELS,
    assert_matches,
    by_term,
    path_at,
    reference_cases,
    reference_data,
    xs,
)
from numpy.testing import assert_allclose
from scipy.special import expit

from blipflow.estimators import PDR, ALearning
from blipflow.estimators.numerics.families import BINOMIAL
from blipflow.estimators.numerics.kernel import Design, Glm, elastic_net_path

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


@pytest.mark.parametrize("number", [3, 12])
def test_the_path_matches_glmnet(number):
    case, fit = CASES[number], fit_case(number, PDR)
    for penalty in 0.02, 0.002:
        expected = case["expected"][f"lambda={penalty}"]["blip"]
        assert_allclose(path_at(fit, penalty)[list(expected)], list(expected.values()), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("number", [4, 13])
def test_the_lasso_from_start_to_refit(number):
    case = CASES[number]
    expected = case["expected"]
    fit = fit_case(number, PDR)
    grid = fit.path.query("term == 'Intercept'")
    assert_allclose(grid["lambda"].max(), expected["lambda_max"], **case["tolerance"])
    assert grid.chosen.argmax() == expected["grid_index"]
    assert fit.selected == expected["selected"]
    assert_matches(by_term(fit, "penalized"), expected["penalized_blip"], case)
    assert_matches(by_term(fit, "estimate"), expected["refit_blip"], case)
    assert_matches(by_term(fit, "refit_se"), expected["refit_blip_se_hc3"], case)


def test_the_authors_recipe_can_be_built_on_our_kernel():
    """Their code departs from their paper: another treatment model, cubed factors, and no heredity."""
    case = CASES[14]
    expected, data = case["expected"], reference_data("pdr", case)
    y, a, z = data.y.to_numpy(float), data.a.to_numpy(), sm.add_constant(data[xs(15)]).to_numpy()
    columns, of_treatment = np.c_[z, a[:, None] * z], np.c_[z, data.d]
    logit = of_treatment @ sm.Logit(a, np.c_[of_treatment, y[:, None] * z]).fit(disp=0, tol=1e-12).params[:17]
    baseline = sm.Logit(y, columns).fit(disp=0, tol=1e-12).params[:16]
    blip = np.array(list(expected["initial_blip"].values()))
    tilted = expit(logit + np.log(expit(z @ (baseline + blip)) / expit(z @ baseline)))
    weights = abs(a - tilted)
    centred = columns - np.average(columns, axis=0, weights=weights)
    factors = np.abs(np.r_[baseline, blip]) ** -3 * np.sqrt(np.average(centred**2, axis=0, weights=weights))
    factors[[0, 16]] = 0
    (coef,) = elastic_net_path(Glm(BINOMIAL, Design.plain(columns), y, weights), factors, np.r_[0.004956045428]).coefs
    assert_allclose(coef, [*expected["baseline"].values(), *expected["blip"].values()], **case["tolerance"])


def test_three_arms():
    case = CASES[9]
    data = reference_data("pdr", case)
    estimator = PDR(outcome="count", better="higher", penalty="none")
    fit = estimator.fit(data.y_arm, data.arm, data[xs(2)], data[xs(4)], propensity_terms=data[xs(2)])
    for arm in "12":
        assert_matches(by_term(fit, "estimate", arm=arm), case["expected"][f"blip_arm{arm}"], case)
