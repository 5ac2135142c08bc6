"""A competing event must not make a lethal drug look good."""

import numpy as np
import pandas as pd
import pytest
from helpers import VALUE_ONLY, average_effect, warning_names, write_study
from numpy.testing import assert_allclose
from without_flow import QUICK, published, without_drawing

from blipflow.estimators import (
    PDWOLS,
    ALearning,
    BenefitScore,
    CLearning,
    PlanError,
    PolicyTree,
    QLearning,
    RLearner,
    ValueSearch,
)
from blipflow.estimators.simulations.incomplete import COMPETING_DESIGNS, CompetingDesign
from blipflow.flows import validate

FEWER = PDWOLS(outcome="survival", better="lower")


def drawn(design, seed=0, **changes):
    return design.draw(np.random.default_rng(seed)) | changes


@pytest.mark.parametrize(
    "estimator", [PDWOLS, ALearning, BenefitScore, CLearning, PolicyTree, QLearning, RLearner, ValueSearch]
)
@pytest.mark.parametrize(("measure", "better"), [("risk", "lower"), ("mean_time", "higher")])
def test_no_method_advises_a_lethal_drug(estimator, measure, better):
    data = drawn(CompetingDesign(n=3000, competing=0.25, measure=measure))
    fit = estimator(outcome="survival", better=better).fit(**data)
    assert fit.rule.predict(data["modifiers"]).recommended.mean() < 0.05
    (note,) = (note for note in fit.warnings if note.name == "competing_decides")
    assert note.facts == {"arm": 1}


def test_harmful_is_the_analysis_of_either_event_and_harmless_that_of_the_event_alone():
    design = CompetingDesign(n=3000)
    data = drawn(design, inference=VALUE_ONLY)
    either = FEWER.fit(**data | {"event_value": [1, 2], "competing": None})
    unstated, harmful, harmless = (FEWER.fit(**data | {"competing_is": word}) for word in (None, "harmful", "harmless"))
    for fit in unstated, harmful:
        assert_allclose(fit.value.estimate, either.value.estimate)
    assert "competing_decides" not in warning_names(harmful) | warning_names(harmless)
    assert harmless.recommend(data["modifiers"]).mean() > 0.9
    for fit, of_both in (unstated, True), (harmless, False):
        effect = average_effect(fit)
        assert effect.low < design.effect(data["modifiers"], of_both).mean() < effect.high


def test_a_drug_that_is_lethal_in_a_subgroup_is_advised_only_outside_it():
    data = drawn(COMPETING_DESIGNS["a drug that is lethal in a quarter"])
    x = data["modifiers"]
    assert np.mean(FEWER.fit(**data).recommend(x) == (x.x1 < 0.67)) > 0.95


def test_a_drug_that_only_prevents_the_event_is_advised_and_judged_by_that_event():
    data = drawn(COMPETING_DESIGNS["a drug that only prevents strokes"])
    fit = FEWER.fit(**data)
    assert fit.recommend(data["modifiers"]).mean() > 0.95
    assert fit.rule.outcome.competing_is is None
    assert not fit.warnings


@pytest.mark.parametrize("competing_is", [None, "harmful"])
def test_a_death_never_counts_as_a_recovery(competing_is):
    data = drawn(CompetingDesign(n=3000), competing_is=competing_is)
    fit = PDWOLS(outcome="survival", better="higher").fit(**data)
    assert fit.recommend(data["modifiers"]).mean() < 0.1
    assert average_effect(fit).high < 0


def test_a_secondary_outcome_shows_the_event_alone():
    data = drawn(CompetingDesign(n=3000), inference=VALUE_ONLY)
    alone = {"column": data["y"], "event": data["event"], "type": "survival", "better": "lower"}
    fit = FEWER.fit(**data, secondary=[alone | {"competing": 2, "horizon": 5, "measure": "risk"}])
    risks = fit.secondary.set_index("policy").estimate
    assert risks["always 1"] < risks["always 0"] < 0.4


def test_competing_is_needs_competing_values():
    with pytest.raises(PlanError, match="there are none"):
        FEWER.fit(**drawn(CompetingDesign(n=200), competing=None, competing_is="harmful"))


@pytest.mark.parametrize(("then", "now"), [(0.25, 0.05), (0.05, 0.25)])
def test_a_validation_counts_the_events_that_the_rule_did(then, now, tmp_path):
    def extract(competing, seed):
        data = drawn(CompetingDesign(n=1500, competing=competing), seed)
        status = np.array(["alive", "stroke", "death"])[data["event"]]
        return data["modifiers"].assign(years=data["y"], drug=data["a"], status=status)

    outcome = {"column": "years", "type": "survival", "better": "lower", "measure": "risk", "horizon": 5}
    outcome |= {"event": "status", "event_value": "stroke", "competing": "death"}
    plan = {"data": {"source": "extract.csv"}, "outcome": outcome, "treatment": {"column": "drug"}}
    plan |= {"modifiers": ["x1", "x2"], "confounders": [], "inference": QUICK}
    run = published(write_study(tmp_path, extract(then, 0), **plan))
    extract(now, 1).to_csv(tmp_path / "new.csv", index=False)
    with without_drawing():
        report = validate(run.path, tmp_path / "new.csv", out=tmp_path / "out").report.read_text()
    assert run.rule.outcome.counts_competing == ("risk of stroke or death" in report) == (then > now)
    values = pd.read_parquet(tmp_path / "out" / "tables" / "value.parquet").set_index("policy").estimate
    assert values["always 0"] == pytest.approx(0.53 if then > now else 0.35, abs=0.06)
