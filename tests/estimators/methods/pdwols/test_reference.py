"""pdWOLS and its comparators against numbers computed outside this project.

tests/reference/pdwols/expected.json names each source.
"""

from dataclasses import replace

import numpy as np
import pytest
from helpers import (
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

from blipflow.estimators import PDWOLS, ALearning, QLearning, Stage
from blipflow.estimators.core.arrays import effective_sample_size
from blipflow.estimators.data.stage_design import StageDesign
from blipflow.estimators.methods.fitting import fit_with_steps
from blipflow.estimators.methods.pdwols.product_form import product_form_path
from blipflow.estimators.methods.registry import method_for
from blipflow.estimators.numerics.sandwich import stacked_influence

CASES = {case["name"]: case for case in reference_cases("pdwols")}
ONE, TWO = (reference_data("pdwols", CASES[name]) for name in ("one_stage_dwols", "two_stage_dwols"))
HC0 = {"bootstrap": 0, "folds": 0, "sandwich": "hc0"}
PLAIN = {"dwols": PDWOLS, "gest": ALearning, "qlearn": QLearning}


def one_stage(treatment="a", blip=("x1", "x2")):
    return [Stage(ONE[treatment], modifiers=ONE[list(blip)], confounders=ONE[xs(3)], propensity_terms=ONE[xs(2)])]


def two_stages(leavers=False):
    later = TWO.where(TWO.reached2 == 1) if leavers else TWO
    return [
        Stage(TWO.a1, modifiers=TWO[["x1"]], confounders=TWO[xs(2)], propensity_terms=TWO[xs(2)]),
        Stage(
            later.a2,
            modifiers=TWO[["a1"]].join(later.z1),
            confounders=TWO[xs(2)],
            propensity_terms=later[xs(2, "z")],
            reached=TWO.reached2 if leavers else None,
        ),
    ]


def fixed_weight_se(fit, index):
    """DTRreg's sandwich, which treats the weights and the later stages as known."""
    results = results_of(fit)
    stage_fit = results.stages[index].fit
    is_last = index == len(results.stages) - 1
    pseudo_outcome = None if is_last else results.stages[index + 1].fit.pseudo_outcome
    stage = StageDesign(results.sample, index, pseudo_outcome)
    layout = stage.layout
    equations, hat = results.method.steps(stage, 1).equations(stage_fit.nuisance, stage_fit.solution)
    rows = stacked_influence(equations, None, layout.width - layout.n_main, hat).rows(None, hc3=False)
    rows = layout.blip_coefficients(np.hstack([np.zeros((stage.n_rows, layout.n_main)), rows]))
    names = ["(Intercept)", *stage.data.encoding.names]
    se = np.sqrt((rows**2).sum(axis=0) * stage.n_rows / (stage.n_rows - 1))
    return [dict(zip(names, row, strict=True)) for row in se], stage.n_rows


@pytest.mark.parametrize(
    "name", [f"{n}_stage_{m}" for n in ("one", "two") for m in PLAIN] + ["two_stage_dwols_leavers"]
)
def test_unpenalized_fits_match_dtrreg(name):
    case = CASES[name]
    estimator = PLAIN[name.split("_")[2]](outcome="continuous", better="higher", baseline="linear", penalty="none")
    if name.startswith("one"):
        fit = estimator.fit_stages(ONE.y, one_stage())
    else:
        fit = estimator.fit_stages(TWO.y_exit if "leavers" in name else TWO.y, two_stages("leavers" in name))
    for index, expected in enumerate(case["expected"][f"stage{k + 1}"] for k in range(len(case["expected"]))):
        (se,), rows = fixed_weight_se(fit, index)
        assert rows == expected["n"]
        assert_matches(by_term(fit, "estimate", index + 1), expected["psi"], case)
        assert_matches(se, expected["se_psi"], case)


@pytest.mark.parametrize("weights", ["ipw", "overlap"])
def test_three_arms(weights):
    case = CASES[f"one_stage_three_arm_{weights}"]
    (stage,) = one_stage("arm", ["x1", "x3"])
    stages = [Stage(**vars(stage) | {"reference": "A"})]
    fit = PDWOLS(better="higher", variant="paper", penalty="none", weights=weights).fit_stages(ONE.y3, stages)
    for arm, se in zip("BC", fixed_weight_se(fit, 0)[0], strict=True):
        assert_matches(by_term(fit, "estimate", arm=arm), case["expected"][f"{arm}_vs_A"]["psi"], case)
        assert_matches(se, case["expected"][f"{arm}_vs_A"]["se_psi"], case)


def test_q_learning_with_the_fitted_maximum():
    case = CASES["two_stage_maxq"]
    fit = QLearning(better="higher", baseline="linear", penalty="none", pseudo_outcome="maximum").fit_stages(
        TWO.y, two_stages()
    )
    for stage in (1, 2):
        assert_matches(by_term(fit, "estimate", stage), case["expected"][f"stage{stage}"]["psi"], case)
    assert by_term(fit, "full_se", 1).isna().all()


@pytest.mark.parametrize(("count", "y", "stages"), [("one", ONE.y, one_stage), ("two", TWO.y, two_stages)])
def test_stacked_standard_errors(count, y, stages):
    case = CASES[f"{count}_stage_stacked_se"]
    fit = PDWOLS(better="higher", baseline="linear", penalty="none").fit_stages(y, stages(), inference=HC0)
    for stage, expected in case["expected"].items():
        for column in ("full_se", "refit_se"):
            assert_matches(by_term(fit, column, int(stage[-1])), expected["se_psi"], case)


def prepared(estimator):
    steps = method_for(estimator).steps(make_design(ONE, "continuous", modifiers=xs(10)), 1)
    nuisance = steps.nuisance()
    return steps, nuisance, steps.initial(nuisance)


def at_penalty(estimator, penalty):
    steps, nuisance, initial = prepared(estimator)
    steps.penalty = replace(steps.penalty, grid=np.array([penalty]))
    return steps.stage, steps.path(nuisance, initial).coefs[0]


@pytest.mark.parametrize("coding", ["", "_coded01"])
def test_the_convex_form_matches_glmnet(coding):
    case = CASES[f"one_stage_convex_0.004{coding}"]
    ours = at_penalty(PDWOLS(better="higher", baseline="linear", penalty="lasso", centre_treatment=not coding), 0.004)
    assert_matches(blip_of(*ours), case["expected"]["psi"], case)


def test_lasso_q_learning_matches_glmnet():
    case = CASES["one_stage_lasso_q_0.05"]
    ours = at_penalty(QLearning(better="higher", variant="paper"), 0.05)
    assert_matches(blip_of(*ours), case["expected"]["psi"], case)
    assert_matches(main_effects(*ours), case["expected"]["beta"], case)


@pytest.mark.parametrize("count", ["one", "two"])
def test_the_lasso_from_start_to_refit(count):
    case = CASES[f"{count}_stage_default"]
    if count == "one":
        y = ONE.y
        stages = [Stage(ONE.a, modifiers=ONE[xs(10)])]
    else:
        y = TWO.y
        history = TWO[[*xs(2), "a1", *xs(5, "z")]]
        stages = [Stage(TWO.a1, modifiers=TWO[xs(5)]), Stage(TWO.a2, modifiers=history)]
    fit = PDWOLS(better="higher", baseline="linear", penalty="lasso").fit_stages(y, stages)
    for name, expected in case["expected"].items():
        index = int(name[-1]) - 1
        stage = results_of(fit).stages[index].fit
        names = results_of(fit).design(index).basis.names
        assert_matches(by_term(fit, "estimate", index + 1), expected["psi"], case)
        kept = [term for term, flag in zip(names, stage.refit.solution.support, strict=False) if flag]
        assert kept[1:] == expected["main_effects"]
        assert_allclose(effective_sample_size(stage.initial.weights), expected["n_eff"], **case["tolerance"])


def test_cross_validation():
    case = CASES["one_stage_cv"]
    expected = case["expected"]
    steps, _, _ = prepared(PDWOLS(better="higher", baseline="linear", tuning="cv"))
    steps.folds = lambda *_: ONE.fold.to_numpy()
    (fit,) = fit_with_steps(lambda index, y: steps, 1)
    assert_matches(blip_of(steps.stage, fit.solution.coef), expected["psi"], case)
    ours = fit.path.lambdas[fit.selection.index], fit.selection.criterion.min()
    assert_allclose(ours, [expected["lambda_min"], expected["cv_loss_min"]], **case["tolerance"])


@pytest.mark.parametrize("penalty", [0.3, 0.05])
def test_the_papers_form_matches_the_authors_code(penalty):
    case = CASES[f"one_stage_paper_form_{penalty}"]
    steps, _, initial = prepared(PDWOLS(better="higher", variant="paper"))
    whole = steps.moments(initial.weights)
    coordinates = steps.coordinates(whole)
    moments = coordinates.express(whole)
    factors = steps._product_factors(moments, initial)
    lambdas = np.geomspace(100 * penalty, penalty, 100)
    path = product_form_path(moments, factors, lambdas, n_main=steps.layout.n_main, tolerance=1e-13)
    coef = coordinates.to_stage(path.coefs)[-1]
    assert_matches(blip_of(steps.stage, coef), case["expected"]["psi"], case)
    assert_matches(main_effects(steps.stage, coef), case["expected"]["beta"], case)
