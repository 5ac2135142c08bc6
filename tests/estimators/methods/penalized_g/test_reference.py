"""Numbers computed outside this project; tests/reference/penalized-g/expected.json names each source."""

import numpy as np
import pytest
from helpers import by_term, reference_cases, reference_data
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


def their_names(blip):
    return {"a" if term == "(Intercept)" else f"a:{term}": value for term, value in blip.items()}


def check(ours, name, key, tolerance=None):
    """Against the case's figure, within the case's own absolute or relative tolerance."""
    case, tolerance = CASES[name], tolerance or key
    expected, limits = case["expected"][key], case["tolerance"]
    if isinstance(expected, dict):  # of its coefficients, a fit shows the blip's
        blip = {term: value for term, value in expected.items() if term.partition(":")[0] == "a"}
        ours, expected = [their_names(ours)[term] for term in blip], list(blip.values())
    assert_allclose(ours, expected, atol=limits.get(f"{tolerance}_abs", 0), rtol=limits.get(f"{tolerance}_rel", 0))


@named("unpenalized")
def test_the_papers_equations_match_the_authors_package(name):
    fit = fit_case(name, variant="paper", penalty="none")
    check(by_term(fit, "estimate"), name, "coef")
    if "alpha" in CASES[name]["expected"]:
        check(fit.details.value[fit.details.name.str.contains("correlation")], name, "alpha")


@named("scad", "mcp")
def test_the_papers_algorithm_matches_the_authors_package(name):
    kind = name.split("-")[1]
    penalty = {"scad": 0.1, "mcp": 0.2}[kind]
    path = fit_case(name, variant="paper", penalty=kind).path
    ours = path[np.isclose(path["lambda"], penalty)].set_index("term").rename({"Intercept": "(Intercept)"})
    check(ours.estimate, name, "coef")
    assert ours.query("estimate != 0").index[1:].tolist() == CASES[name]["expected"]["selected"]
    check(ours.criterion.iloc[0], name, "dric_package")


@named("gee")
def test_a_fixed_correlation_matches_geepack(name):
    fit = fit_case(name, "hc0", variant="paper", penalty="none", fixed_correlation=0.5)
    check(by_term(fit, "estimate"), name, "coef")
    check(by_term(fit, "full_se"), name, "se")


@named("path")
def test_the_papers_whole_path(name):
    fit = fit_case(name, variant="paper")
    assert fit.selected == CASES[name]["expected"]["selected"]
    check(by_term(fit, "estimate"), name, "coef")


@named("default")
def test_every_default(name):
    fit = fit_case(name)
    assert fit.selected == CASES[name]["expected"]["selected"]
    check(by_term(fit, "full_estimate"), name, "coef_full", "coef")
    check(by_term(fit, "estimate"), name, "coef_selected", "coef")
    check(by_term(fit, "full_se"), name, "se_leverage", "se")
    check(by_term(fit_case(name, "hc0"), "full_se"), name, "se_plain", "se")
    check(fit.path["lambda"].max(), name, "lambda_max")
    check(fit.path.criterion.min(), name, "criterion")
    if "alpha" in CASES[name]["expected"]:
        check(fit.details.value.iloc[-1], name, "alpha")
