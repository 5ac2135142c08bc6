"""A rule need not have coefficients. Here Q-learning's refit is replaced by a one-split tree."""

import json

import numpy as np
import pandas as pd
import pytest
from cases import TABLES
from helpers import PLAN, read_table, registry, simulate, write_study

from blipflow.cli import main
from blipflow.estimators import PlanError, QLearning, Rule, Stage
from blipflow.estimators.methods.q_learning.steps import QLearningSteps
from blipflow.estimators.rules.curves import Trees


def refit_as_stump(steps, nuisance, initial, path, selection):
    """Splits the first modifier at its median, and gives each side the full model's mean effect there."""
    x = steps.stage.data.modifiers[:, 0]
    effects, cut = steps.stage.effects(initial.full.coef)[1], np.median(x).round(1)
    stump = Trees(
        columns=np.array([0]),
        mean=np.zeros(1),
        sd=np.ones(1),
        roots=np.array([0]),
        column=np.zeros(3, int),
        threshold=np.array([cut, 0, 0]),
        children=np.array([[1, 2], [1, 1], [2, 2]]),
        value=np.array([0, effects[x <= cut].mean(), effects[x > cut].mean()]),
    )
    return steps.rule_without_coefficients(stump)


@pytest.fixture(autouse=True)
def _stumps(monkeypatch):
    monkeypatch.setattr(QLearningSteps, "refit", refit_as_stump)


def test_it_is_valued_described_and_stored():
    y, a, x = simulate("continuous", 1500)
    fit = QLearning(better="higher").fit(y, a, x, inference={"bootstrap": 3})
    assert (fit.selected, fit.verdict.name) == (["x1"], "tailoring_helps")
    assert "Choose treatment = 1 when x1 is below" in fit.summary()
    assert fit.coefficients.estimate[fit.coefficients.selected].isna().all()
    assert all(isinstance(getattr(fit, name), pd.DataFrame) for name in TABLES)
    stored = fit.rule.model_dump_json(exclude_none=True)
    assert "coefficients" not in stored
    assert Rule.model_validate_json(stored).recommend(x).equals(fit.recommend(x))
    assert (fit.recommend(x) == (x.x1 <= x.x1.median().round(1))).all()


def test_it_gives_the_stage_before_a_pseudo_outcome():
    y, second, x = simulate("continuous", 1000)
    first, estimator = np.arange(1000) % 2, QLearning(better="higher")
    stages = [Stage(first, modifiers=x[["x2"]]), Stage(second, modifiers=x[["x1"]], confounders=x)]
    fit = estimator.fit_stages(y, stages)
    effect = fit.effects(x, stage=2)[1].to_numpy()
    alone = estimator.fit(y + np.maximum(effect, 0) - second * effect, first, x[["x2"]])
    np.testing.assert_allclose(fit.effects(x), alone.effects(x))


def test_it_goes_through_the_flow_the_report_and_predict(server, tmp_path):
    from blipflow.flows import analyze
    from blipflow.flows.audit import recompute

    frame = registry(1000).assign(visits=simulate("continuous", 1000)[0])
    plan = write_study(tmp_path, frame, method="q_learning", outcome=PLAN["outcome"] | {"type": "continuous"})
    summary = analyze(plan, cores=1)
    assert "when age is above" in summary.rule[0]
    assert "coefficients" not in json.loads((summary.run_dir / "rule.json").read_text())["stages"][0]
    assert ">nan<" not in summary.report.read_text()
    main(["predict", str(summary.run_dir), str(tmp_path / "extract.csv"), "--out", str(tmp_path / "out.csv")])
    assert pd.read_csv(tmp_path / "out.csv").recommended.equals(
        read_table(summary, "recommendations", "patients").recommended
    )
    assert recompute(summary.run_dir, cores=1) == []


def test_a_rule_with_neither_part_or_an_unknown_curve_is_refused():
    rule = QLearning(better="higher").fit(*simulate("continuous")).rule.model_dump()
    for curve, message in ((None, "needs `coefficients` or a `curve`"), ({"kind": "forest"}, "Upgrade blipflow")):
        with pytest.raises(PlanError, match=message):
            Rule.parse(rule | {"stages": [rule["stages"][0] | {"curve": curve}]})
