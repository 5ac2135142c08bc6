"""Q-learning by kernel regression."""

import numpy as np
import pytest
from helpers import simulate
from numpy.testing import assert_allclose
from statsmodels.nonparametric.kernel_regression import KernelReg

from blipflow.estimators import PlanError, QLearning
from blipflow.estimators.numerics.kernel_regression import KernelRegression


@pytest.mark.filterwarnings("ignore::FutureWarning")  # of a random generator that statsmodels does not use here
def test_the_regression_is_statsmodels_and_a_weight_is_copies():
    rng = np.random.default_rng(0)
    z, new, weights = rng.normal(size=(80, 2)), rng.normal(size=(10, 2)), rng.integers(1, 3, 80)
    y = np.sin(z[:, 0]) + rng.normal(size=80)
    ours = KernelRegression(z, np.zeros(2, bool), y, 1.0 * weights).predict(new, 0.7)
    bandwidths = [0.7 * 80 ** (-1 / 6)] * 2
    theirs = KernelReg(y.repeat(weights), z.repeat(weights, axis=0), "cc", "lc", bandwidths).fit(new)[0]
    assert_allclose(ours, theirs)


def test_the_rule_follows_the_kernel_estimate_round_a_bend():
    rng = np.random.default_rng(0)
    x, a = rng.normal(size=(1200, 2)), rng.integers(2, size=1200)
    fit = QLearning(better="lower", model="kernel").fit(rng.normal(a * (x[:, 0] ** 2 - 1)), a, x)
    assert fit.recommend(np.array([[-1.7, 0], [0, 0], [1.7, 0]])).tolist() == [0, 1, 0]
    assert fit.details.value.iloc[-1] > 0.95


def test_options_of_the_linear_model_are_refused():
    with pytest.raises(PlanError, match="'refit' would have no effect on kernel regression"):
        QLearning(better="higher", model="kernel", refit=True).fit(*simulate("continuous"))
