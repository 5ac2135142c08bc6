"""A decision's part of the report."""

import re
from dataclasses import replace

import pandas as pd
import pytest
from cases import TABLES, fit_of, plan_of
from helpers import RELEASE, results_of

from blipflow.estimators import Fit
from blipflow.estimators.results.statements import Statements
from blipflow.schemas.plan import Plan
from blipflow.tasks.report.page import Page, render_report


def without_coefficients(results):
    """The results with the rule's curve alone, as `Steps.rule_without_coefficients` gives it."""
    (stage,) = results.stages
    refit = stage.fit
    selected = refit.selected & False
    selected[:, [0, *(1 + refit.blip.curve.columns)]] = True
    refit = replace(refit, solution=None, blip=replace(refit.blip, coef=None), selected=selected)
    return replace(results, stages=(replace(stage, fit=refit),))


@pytest.mark.slow
@pytest.mark.parametrize("features", [(), ("three arms",)])
def test_a_rule_without_coefficients_is_reported(features):
    case = "benefit_score", "continuous", {"score": "additive", "fixed_penalty": 0.001}, features
    plan = Plan.parse(plan_of("curve", case))
    results = without_coefficients(results_of(fit_of(case, pd.read_parquet(RELEASE / "registry.parquet"))))
    fit = Fit(results, plan.specification)
    assert fit.rule.stages[0].coefficients is None
    assert all(isinstance(getattr(fit, name), pd.DataFrame) for name in TABLES)
    assert "age" in fit.summary().splitlines()[3]

    page = Page(
        plan=plan,
        results=results,
        fit=fit,
        say=Statements(results, fit.rule),
        flow=pd.DataFrame({"step": ["analysed"], "excluded": [0], "rows": [fit.n_rows]}),
        checks=pd.DataFrame({"column": ["age"], "check": ["exists"], "passed": [True]}),
        input_sha256="",
    )
    html = render_report(page)
    assert "The score is not a sum of points" in html
    assert "The coefficients further assume" not in html
    assert ">nan" not in html
    if features:  # each term's line says whose score it is in
        assert re.search(r"<td>other</td>\s*<td>age</td>", html)
