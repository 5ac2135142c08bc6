"""Each outcome type's pseudo-outcome and doubly robust score."""

import numpy as np
import pytest
from helpers import cohort_of, simulate
from numpy.testing import assert_allclose

from blipflow.estimators.outcomes.kaplan_meier import ProductLimit, Survival


@pytest.mark.parametrize("kind", ["continuous", "count"])
def test_a_pseudo_outcome_moves_the_mean_on_the_link_scale(kind):
    outcome = cohort_of(*simulate(kind), kind).outcome
    link, change = outcome.family.link, np.full(600, 0.3)
    moved = outcome.pseudo_outcome(outcome.y, change)
    assert_allclose(link(moved.mean()) - link(outcome.y.mean()), 0.3)
    slope = (outcome.pseudo_outcome(outcome.y, change + 1e-7) - moved) / 1e-7
    assert_allclose(outcome.pseudo_outcome_slope(moved), slope, rtol=1e-5)


@pytest.mark.parametrize("kind", ["continuous", "count", "binary"])
def test_the_score_is_doubly_robust(kind):
    y, a, x = simulate(kind, 200_000)
    outcome = cohort_of(y, a, x, kind).outcome
    right_mean = outcome.family.mean((0.5 - 0.6 * x.x1 + 0.5 * x.x2).to_numpy())
    right_weights = a * (1 + np.exp(0.5 * x.x2 - 0.5 * x.x1).to_numpy())

    def errors(expected, weights):
        scores = outcome.aipw_scores(outcome.y, expected, weights)
        return abs(scores.mean() - right_mean.mean()) / (scores.std() / np.sqrt(len(y)))

    assert max(errors(right_mean, 2.0 * a), errors(0.5, right_weights)) < 3 < 10 < errors(0.5, 2.0 * a)


def test_the_curve_and_restricted_mean_by_hand():
    survival = Survival(np.array([1.0, 2, 2, 3, 5]), np.array([1, 0, 1, 1, 0], bool), horizon=4)
    curve = ProductLimit(survival, np.array([1.0, 2, 1, 1e-12, 1]))
    assert_allclose(curve.risk(np.array([0, 1, 2.5])), [0, 0.2, 0.4])
    assert_allclose(4 + curve.mean(curve.times - 4)[0], 1 + 0.8 + 2 * 0.6)
    without_events = ProductLimit(survival.take(~survival.event), np.ones(2))
    assert without_events.mean(without_events.times - 4)[0] == 0
