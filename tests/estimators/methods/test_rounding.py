"""What rounding a rule may change, and what it may not."""

import numpy as np
import pytest
from helpers import plan_for, simulate, write_study
from numpy.testing import assert_allclose, assert_array_equal
from without_flow import fitted

from blipflow.estimators import PDR, PDWOLS, BenefitScore
from blipflow.schemas import load_plan

HIGHER = {"outcome": "continuous", "better": "higher"}
SCORES = {
    "trees": {"score": "boosted"},
    "splines": {"score": "additive"},
    "hinge": {"loss": "flipped_hinge", "fixed_penalty": 1},
}


@pytest.mark.parametrize(("estimator", "outcome"), [(PDWOLS, "continuous"), (PDR, "binary")])
def test_a_rounded_cutoff_gives_the_places_to_those_who_benefit_most(estimator, outcome):
    y, a, x = simulate(outcome)
    rounded = estimator(outcome=outcome, better="higher", capacity=0.3).fit(y, a, x)
    assert_array_equal(rounded.recommend(x), rounded.absolute_benefit(x).rank(ascending=False) <= 0.3 * len(x))
    cutoff = rounded.rule.stage(1).least_benefit or rounded.rule.stage(1).cutoff
    assert 0 < cutoff == round(cutoff, 4)


@pytest.mark.parametrize("name", SCORES)
def test_a_rounded_score_is_the_same_in_any_units_and_order(name):
    y, a, x = simulate("continuous", 200, p=2)
    y = y + a * (x.x2.to_numpy() ** 2 - 1)
    estimator = BenefitScore(**HIGHER, **SCORES[name])
    other = 88.4 * x + 273.15
    fit, refit = estimator.fit(y, a, x), estimator.fit(y[::-1], a[::-1], other[::-1])
    assert fit.benefit(x).std() > 0.1
    assert_allclose(fit.benefit(x), refit.benefit(other), atol=1e-6)


def test_knots_are_round_in_the_columns_own_units_whatever_the_order(tmp_path):
    y, a, x = simulate("continuous", 1000)
    x = x * 10 + 60

    def knots(frame):
        plan = plan_for(PDWOLS(**HIGHER), [], forced=["spline(x1)"])
        rule, _ = fitted(load_plan(write_study(tmp_path, frame.assign(y=y, a=a), **plan)))
        return rule.stage(1).encoding.columns[0].parts[0].knots

    assert knots(x) == knots(x[::-1]) == tuple(np.round(knots(x), 1))
    assert_allclose(knots(x / 1000), np.array(knots(x)) / 1000, rtol=1e-12)
    in_other_units = np.array(knots(x * 88.4)) / 88.4
    assert abs(np.sort(x.x1).searchsorted(in_other_units) - np.sort(x.x1).searchsorted(knots(x))).max() <= 20
