"""A frozen rule's value and calibration, against a slow and obvious rewrite."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import simulate

from blipflow.estimators import PDWOLS
from blipflow.estimators.core.steps import InMemory
from blipflow.estimators.data.dataset import CohortFlow, Dataset
from blipflow.estimators.inference.policy_value import value_folds
from blipflow.estimators.methods.registry import method_for
from blipflow.estimators.pipeline.advising import as_advice, predict_stage
from blipflow.estimators.pipeline.external import assess_frozen
from blipflow.estimators.pipeline.inputs import Settings
from blipflow.estimators.results.external.calibration import calibration_by_group, calibration_overall
from blipflow.estimators.spec.inference import Inference
from blipflow.estimators.spec.negative_control import NegativeControl
from blipflow.estimators.spec.specification import Specification

TERMS = ["x1", "x2"]


def patients(seed, slope=-1.0, n=800):
    y, a, x = simulate("continuous", n, seed, slope, p=2)
    return x.assign(y=y, a=a)


def assess(new, controls=(), sampling=None, **options):
    """Lower is better, so the rule gives the drug where x1 is high."""
    estimator, old = PDWOLS(better="lower", **options), patients(0)
    rule = estimator.fit(old.y, old.a, old[TERMS]).rule
    stage = {"treatment": {"column": "a"}, "modifiers": TERMS, "propensity": {"learner": "logistic"}}
    settings = Settings(
        specification=Specification.parse({"outcome": rule.outcome, "stages": [stage], **(sampling or {})}),
        method=method_for(estimator, rule.outcome),
        inference=Inference(folds=3, learner="linear"),
        negative_controls=tuple(NegativeControl(column=name) for name in controls),
        seed=1,
    )
    advice = as_advice(rule, [predict_stage(rule, 1, new, new, new[[]])], [np.ones(len(new), bool)])
    dataset = InMemory(Dataset(table=InMemory(new), flow=CohortFlow(len(new))))
    return rule, assess_frozen(advice, settings.method, dataset, settings)


def test_advice_that_the_new_data_never_followed_is_valued_on_the_arm_that_they_gave():
    new = patients(1, n=3000)
    never = new.x2 > 1
    new = new.assign(a=new.a.mask(never, 0), y=new.y + 5 * never)
    rule, results = assess(new)
    advised = rule.recommend(new).to_numpy()
    assert results.recommended(0).tolist() == advised.tolist()
    assert results.scores.choices[0].tolist() == np.where(never, 0, advised).tolist()


def scores_by_hand(new, results, weights):
    """Each arm's AIPW score, from statsmodels on the same folds."""
    folds, x = value_folds(results.cohort, 3, 1), sm.add_constant(new[TERMS])
    scores = np.zeros((2, len(new)))
    for fold in range(3):
        held = folds == fold
        treated = sm.GLM(new.a[~held], x[~held], sm.families.Binomial(), var_weights=weights[~held]).fit().predict(x)
        for arm, propensity in enumerate([1 - treated, treated]):
            rows = ~held & (new.a == arm)
            expected = sm.WLS(new.y[rows], x[rows], weights[rows]).fit().predict(x)
            scores[arm, held] = (expected + (new.a == arm) * (new.y - expected) / propensity)[held]
    return scores


@pytest.mark.parametrize("weighted", [False, True])
def test_values_and_calibration_are_those_of_a_plain_rewrite(weighted):
    new = patients(1).assign(w=1.0 + weighted * (np.arange(800) % 3))
    rule, results = assess(new, sampling={"weight": "w"} if weighted else None)
    scores = scores_by_hand(new, results, new.w)
    of_rule = np.where(rule.recommend(new) == 1, scores[1], scores[0])

    def fitted(y, x=None):
        return sm.WLS(y, np.ones(800) if x is None else sm.add_constant(x), new.w).fit(cov_type="HC0")

    values = results.values
    ours = [values.rule, *(rival.gain for rival in values.rivals)]
    for mean, by_hand in zip(ours, [of_rule, new.y.to_numpy() - of_rule, *(scores - of_rule)], strict=True):
        assert (mean.estimate, mean.se) == pytest.approx((*fitted(by_hand).params, *fitted(by_hand).bse), rel=2e-3)
    assert results.finding == "confirmed"

    predicted, seen = rule.absolute_benefit(new).to_numpy(), scores[0] - scores[1]
    expected = rule.expected(new).to_numpy()[np.arange(800), new.a]
    overall = calibration_overall(results).set_index("kind")
    for kind, (x, y) in {"benefit": (predicted, seen), "outcome": (expected, new.y.to_numpy())}.items():
        slope = np.asarray(fitted(y, x).conf_int())[1]
        assert list(overall.loc[kind, ["slope_low", "slope_high"]]) == pytest.approx(slope, rel=2e-3)
        assert overall.excess[kind] == pytest.approx(np.average(y - x, weights=new.w), abs=1e-4)
    if not weighted:
        by_fifth = pd.Series(seen).groupby(pd.qcut(predicted, 5), observed=True).mean()
        groups = calibration_by_group(results).query("kind == 'benefit'")
        assert list(groups.estimate) == pytest.approx(list(by_fifth), abs=1e-4)


def test_each_finding():
    _, reversed_effect = assess(patients(1, slope=1.0))
    assert reversed_effect.finding == "worse"
    assert calibration_overall(reversed_effect).slope_high[0] < 0
    assert assess(patients(1, slope=-0.3))[1].finding == "not_confirmed"
    assert assess(patients(1).query("x1 < 0").reset_index(drop=True))[1].finding == "not_tailored"
    confounded = patients(1).assign(falls=lambda new: new.a + np.sin(np.arange(800)))
    assert assess(confounded, controls=["falls"])[1].finding == "control_failed"


def test_a_rule_that_overruns_its_capacity_gains_nothing_by_that_alone():
    """Here the drug helps everybody alike, and more patients are past the frozen cut-off."""
    new = patients(1, slope=0).assign(x1=lambda new: new.x1 + 1, y=lambda new: new.y - 2 * new.a)
    _, results = assess(new, capacity=0.2)
    assert results.scores.capacity == pytest.approx(results.recommended(0).mean())
    assert results.scores.capacity > 0.5
    assert results.finding == "not_confirmed"


def test_gains_are_net_of_the_rules_cost():
    new = patients(1)
    _, results = assess(new, cost=0.3)
    over_reference = results.values.untailored[0]
    gross = over_reference.value.estimate - results.values.rule.estimate
    assert over_reference.gain.estimate == pytest.approx(gross - 0.3 * results.recommended(0).mean())
