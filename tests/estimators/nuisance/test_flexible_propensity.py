"""Flexible learners of the propensity."""

import numpy as np
import pytest
from helpers import by_term
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from blipflow.estimators import PDWOLS

HIGHER = {"outcome": "continuous", "better": "higher"}


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["splines", "boosting"])
def test_a_flexible_propensity_removes_bias_that_a_logistic_one_leaves(learner):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 8000)
    a = rng.binomial(1, expit(x**2 - 1))
    y, estimator = rng.normal(x**2), PDWOLS(**HIGHER, penalty="none", baseline="linear")
    linear, flexible = (
        by_term(estimator.fit(y, a, x, propensity_learner=k), "estimate").iloc[0]
        for k in (LogisticRegression(), learner)
    )
    assert abs(flexible) < 0.1 < 1 < linear
