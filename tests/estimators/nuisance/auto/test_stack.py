"""What a stack of flexible learners explains of an outcome, in patients that it was not fitted on."""

import numpy as np
import pytest

from blipflow.estimators import PDWOLS

RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(2000, 4)), RNG.normal(size=2000)


def outcome_model(y, arm):
    fit = PDWOLS(better="higher", baseline="ensemble").fit(y, arm, X, propensity_learner="logistic")
    return fit.nuisance_models.set_index("model").loc["outcome"]


@pytest.mark.parametrize("n_arms", [2, 3])
def test_the_additive_learner_finds_a_step_a_bend_and_a_product(n_arms):
    arm = np.arange(2000) % n_arms
    mean = (X[:, 0] > 0.5) + np.maximum(X[:, 1], 0) + 0.5 * X[:, 2] * X[:, 3] + (arm == 1) * (X[:, 2] > 0)
    model = outcome_model(mean + NOISE, arm)
    possible = 1 - NOISE.var() / (mean + NOISE).var()
    assert model.simple_explains < 0.7 * possible < 0.92 * possible < model.stack_explains < possible
    assert model.additive_weight > 0.7


def test_boosting_takes_what_is_not_additive():
    model = outcome_model(3.0 * (X[:, :3] > 0).all(axis=1) + 0.3 * NOISE, np.arange(2000) % 2)
    assert model.boosted_weight > 0.7
    assert 1 - model.stack_explains < (1 - model.simple_explains) / 3


def test_a_patients_own_outcome_does_not_reach_their_prediction():
    assert outcome_model(NOISE, np.arange(2000) % 2).stack_explains < 0.003
