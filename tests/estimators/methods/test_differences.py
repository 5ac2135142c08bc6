"""What holds of every method that learns from doubly robust differences in mean outcome."""

import numpy as np
import pandas as pd
import pytest
from helpers import simulate
from numpy.testing import assert_allclose
from scipy.special import expit

from blipflow.estimators import CLearning, PlanError, PolicyTree, RLearner, Rule, Stage

each_method = pytest.mark.parametrize("method", [PolicyTree, RLearner, CLearning])
CLEAR = pd.DataFrame({"x1": [-1.5, 1.5], "x2": 0.0, "x3": 0.0, "x4": 0.0})


@each_method
@pytest.mark.parametrize("outcome", ["continuous", "count", "binary", "survival"])
def test_every_outcome_gives_a_stored_rule_that_finds_the_better_arm(method, outcome):
    y, a, x = simulate("continuous" if outcome == "survival" else outcome, 1000, slope=-1.5)
    more = {"event": np.arange(1000) % 5 > 0, "horizon": 2} if outcome == "survival" else {}
    fit = method(outcome=outcome, better="higher").fit(np.exp(y) if more else y, a, x, **more)
    rule = Rule.model_validate_json(fit.rule.model_dump_json(exclude_none=True))
    assert rule.recommend(CLEAR).tolist() == [1, 0]
    assert np.sign(rule.absolute_benefit(CLEAR)).tolist() == [1, -1]
    assert_allclose(rule.effects(x)[1], fit.effects(x)[1])


@pytest.mark.parametrize("method", [PolicyTree, RLearner])
def test_each_of_three_arms_is_chosen_where_it_is_best(method):
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=(1500, 2)), rng.integers(3, size=1500)
    y = rng.normal((a == 1) * (1 - 2 * x[:, 0] - 1.5) + (a == 2) * (2 * x[:, 0] - 1.5))
    fit = method(better="higher").fit(y, a, x)
    assert fit.recommend(np.array([[-1.5, 0], [0.2, 0], [1.8, 0]])).tolist() == [1, 0, 2]


@pytest.mark.parametrize("method", [PolicyTree, RLearner])
@pytest.mark.parametrize("wrong", ["outcome", "propensity"])
def test_either_nuisance_model_may_be_wrong(method, wrong):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4000, 2))
    of_arm, of_outcome = (x[:, 0], np.exp(x[:, 0] / 2)) if wrong == "outcome" else (np.tanh(3 * x[:, 0]), x[:, 0])
    a = rng.binomial(1, expit(of_arm))
    y = rng.normal(2 * of_outcome + 0.5 * a)
    fit = method(better="higher", baseline="linear").fit(y, a, x, propensity_learner="logistic")
    assert y[a == 1].mean() - y[a == 0].mean() > 1.3
    assert fit.effects(x)[1].mean() == pytest.approx(0.5, abs=0.12)


@each_method
def test_units_row_order_labels_and_direction_change_no_choice(method):
    """A tree's thresholds are round in the data's own units, so those change by a power of ten."""
    y, a, x = simulate("continuous")
    order = np.random.default_rng(1).permutation(600)
    other = (100 * x).iloc[order].reset_index(drop=True)
    fit = method(better="higher").fit(y, a, x)
    again = method(better="lower").fit(7 - 1000 * y[order], np.array(["z", "b"])[a[order]], other, reference="z")
    assert fit.recommend(x).nunique() == 2
    assert ((again.recommend(100 * x) == "b") == fit.recommend(x)).all()


@each_method
def test_weights_decide_whom_the_rule_is_for(method):
    """The effect has opposite signs in two groups that the rule cannot tell apart."""
    _, a, x = simulate("continuous")
    group = np.arange(600) % 2
    y = np.random.default_rng(0).normal(a * (4 * group - 2))
    for heavy in (0, 1):
        fit = method(better="higher").fit(y, a, x, weight=np.where(group == heavy, 9, 1))
        assert (fit.recommend(x) == heavy).mean() > 0.9


@each_method
def test_gaps_clusters_trimming_and_a_cost_together(method):
    y, a, x = simulate("continuous", slope=-1.5)
    rows = np.arange(600)
    fit = method(better="higher", cost=0.4).fit(
        np.where(rows % 7, y, np.nan),
        a,
        x.assign(x3=x.x3.where(rows % 11 > 0)),
        cluster=rows // 10,
        trim=0.1,
        missing={"outcome": "weight", "covariates": "impute", "imputations": 2},
        inference={"bootstrap": 2, "folds": 2},
    )
    assert fit.verdict.name == "tailoring_helps"
    assert fit.recommend(CLEAR).tolist() == [1, 0]
    assert fit.coefficients.set_index("term").selection_rate["x1"] == 1
    assert fit.leaves.rows.sum() == pytest.approx(fit.n_rows * (method is PolicyTree), abs=2)


@each_method
def test_without_modifiers_everybody_gets_the_better_arm(method):
    y, a, x = simulate("continuous", slope=0)
    assert set(method(better="higher").fit(y + a, a, confounders=x).recommend(x)) == {1}


@each_method
def test_several_stages_are_refused(method):
    y, a, x = simulate("continuous")
    with pytest.raises(PlanError, match="is for one decision"):
        method(better="higher").fit_stages(y, [Stage(a, modifiers=x), Stage(a[::-1], modifiers=x)])


@pytest.mark.parametrize("method", [PolicyTree, RLearner])
def test_expected_counts_follow_a_rule_of_differences_where_rates_vary_widely(method):
    y, a, x = simulate("count", 3000, slope=-1.5)
    fit = method(outcome="count", better="higher").fit(y, a, x)
    untreated = np.exp(0.2 + 0.4 * x.x1 + 0.5 * x.x2)
    truth = untreated * np.expm1(0.3 - 1.5 * x.x1)
    assert (np.sign(fit.absolute_benefit(x)) == np.sign(fit.benefit(x))).mean() > 0.97
    assert fit.absolute_benefit(x).mean() == pytest.approx(truth.mean(), rel=0.15)
