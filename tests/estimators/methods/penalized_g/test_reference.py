"""Numbers computed outside this project; tests/reference/penalized-g/expected.json names each source."""

import numpy as np
import pandas as pd
import pytest
from helpers import blip_of, by_term, main_effects, reference_cases, reference_data, results_of, steps_of
from numpy.testing import assert_allclose

from blipflow.estimators import PenalizedG

CASES = {case["name"]: case for case in reference_cases("penalized-g")}
PROPENSITY = {
    "balanced": ["L1", "L2", "L3", "L4", "L5", "L6", "alag"],
    "ragged": ["age", "hb", "cath", "alag", "ylag"],
}


def named(*words):
    return pytest.mark.parametrize("name", [name for name in CASES if name.split("-")[1] in words])


def fit_case(name, sandwich="hc3", **options):
    case, (cohort, kind, correlation) = CASES[name], name.split("-")
    data = reference_data("penalized-g", case)
    if "at least 2 rows" in case["what"]:
        data = data[data.groupby("id").id.transform("size") > 1]
    return PenalizedG(better="higher", correlation=correlation, baseline="linear", **options).fit(
        data.y,
        data.a,
        data.iloc[:, 4:],
        propensity_terms=data[[] if kind == "gee" else PROPENSITY[cohort]],
        id=data.id,
        time=data.groupby("id").cumcount() if "row order" in case["what"] else data.visit,
        inference={"bootstrap": 0, "folds": 0, "sandwich": sandwich},
    )


def their_names(blip, baseline=None):
    names = {"a" if term == "(Intercept)" else f"a:{term}": value for term, value in blip.items()}
    return names | {term.strip("()"): value for term, value in (baseline or {}).items()}


def check(ours, name, key, tolerance=None):
    """Against the case's figure, within the case's own absolute or relative tolerance."""
    case, tolerance = CASES[name], tolerance or key
    expected, limits = case["expected"][key], case["tolerance"]
    if isinstance(expected, dict):
        ours, expected = [ours[term] for term in expected], list(expected.values())
    assert_allclose(ours, expected, atol=limits.get(f"{tolerance}_abs", 0), rtol=limits.get(f"{tolerance}_rel", 0))


def coefficients(design, coef):
    return their_names(blip_of(design, coef), main_effects(design, coef))


def parts(fit):
    return steps_of(fit), results_of(fit).stages[0].fit


def projection_se(steps, stage):
    """The authors' sandwich, which ignores the treatment-free coefficients."""
    design = steps.stage
    propensity = steps.equations(stage.nuisance).propensity
    h = np.c_[np.ones(design.n_rows), design.data.modifiers]
    residual, gap = design.y - design.design.predict(stage.refit.solution.coef), design.arm - propensity
    own, treatment = (
        pd.DataFrame(rows).groupby(design.sampling.cluster).sum().to_numpy()
        for rows in (h * (gap * residual)[:, None], design.propensity_basis.z * gap[:, None])
    )
    rows = (own - treatment @ np.linalg.lstsq(treatment, own)[0]) @ np.linalg.inv(h.T * gap * design.arm @ h)
    return their_names(
        dict(zip(["(Intercept)", *design.data.encoding.names], np.sqrt((rows**2).sum(axis=0)), strict=True))
    )


@named("unpenalized", "scad", "mcp")
def test_the_papers_algorithm_matches_the_authors_package(name):
    kind, expected = name.split("-")[1], CASES[name]["expected"]
    penalty = {"unpenalized": 0.0, "scad": 0.1, "mcp": 0.2}[kind]
    steps, stage = parts(fit_case(name, variant="paper", penalty=kind if penalty else "none"))
    fitted = steps.published(stage.nuisance).fit(stage.initial.pilot.coef, penalty, most_steps=500)
    check(coefficients(steps.stage, fitted.coef), name, "coef")
    check(fitted.variance, name, "sigma2")
    if "alpha" in expected:
        check(fitted.correlation, name, "alpha")
    if penalty:
        nonzero = [term for term, value in blip_of(steps.stage, fitted.coef).items() if value]
        assert nonzero[1:] == expected["selected"]
        check(steps.published(stage.nuisance).dric([fitted], stage.initial.weights), name, "dric_package")
        return
    check(coefficients(steps.stage, stage.refit.solution.coef), name, "coef")
    basis, coef = steps.stage.propensity_basis, stage.nuisance.model.coef
    slopes = coef[1:] / basis.sd
    check(dict(zip(basis.names, [coef[0] - slopes @ basis.mean, *slopes], strict=True)), name, "propensity_coef")
    if "se_projection" in expected:
        check(projection_se(steps, stage), name, "se_projection")


@named("gee")
def test_a_fixed_correlation_matches_geepack(name):
    fit = fit_case(name, "hc0", variant="paper", penalty="none", fixed_correlation=0.5)
    steps, stage = parts(fit)
    check(coefficients(steps.stage, stage.refit.solution.coef), name, "coef")
    check(their_names(by_term(fit, "full_se")), name, "se")


@named("path")
def test_the_papers_whole_path(name):
    fit = fit_case(name, variant="paper")
    steps, stage = parts(fit)
    assert fit.selected == CASES[name]["expected"]["selected"]
    check(coefficients(steps.stage, stage.refit.solution.coef), name, "coef")


@named("default")
def test_every_default(name):
    fit = fit_case(name)
    steps, stage = parts(fit)
    assert fit.selected == CASES[name]["expected"]["selected"]
    check(coefficients(steps.stage, stage.initial.full.coef), name, "coef_full", "coef")
    check(coefficients(steps.stage, stage.refit.solution.coef), name, "coef_selected", "coef")
    check(their_names(by_term(fit, "full_se")), name, "se_leverage", "se")
    check(their_names(by_term(fit_case(name, "hc0"), "full_se")), name, "se_plain", "se")
    check(stage.path.lambdas[0], name, "lambda_max")
    check(stage.selection.criterion.min(), name, "criterion")
    if "alpha" in CASES[name]["expected"]:
        check(fit.details.value.iloc[-1], name, "alpha")
