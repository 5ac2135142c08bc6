"""Treatment-free models with squares or splines."""

import numpy as np
import pytest
from helpers import SIMPLE_MODELS, warning_names
from numpy.testing import assert_allclose
from scipy.special import expit

from blipflow.estimators import PDR, PDWOLS


@pytest.mark.parametrize("baseline", ["squares", "splines"])
@pytest.mark.parametrize(("estimator", "outcome"), [(PDWOLS, "continuous"), (PDR, "count")])
def test_a_richer_baseline_mends_a_curve_that_the_propensity_misses(estimator, outcome, baseline):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 20_000)
    a = rng.binomial(1, expit(x**2 - 1))
    eta = 0.4 * x**2 + a * 0.5 * x
    y = rng.normal(eta) if outcome == "continuous" else rng.poisson(np.exp(eta))
    linear, curved = (
        estimator(outcome=outcome, better="higher", baseline=b, penalty="lasso").fit(y, a, x, **SIMPLE_MODELS)
        for b in ("linear", baseline)
    )
    assert abs(curved.coefficients.estimate[0]) < 0.06 < 0.3 < abs(linear.coefficients.estimate[0])
    assert list(curved.balance.term) == ["x1"]
    assert "imbalance" in warning_names(curved)


def test_squares_are_the_same_model_as_squared_columns():
    """The rows are more than are worked on at a time."""
    rng = np.random.default_rng(4)
    x, a = rng.gamma(3, size=(9000, 3)), rng.integers(2, size=9000)
    y = rng.normal(x[:, 0] ** 2 + a * x[:, 1])
    squares, by_hand = (
        PDWOLS(better="higher", penalty="none", baseline=baseline).fit(y, a, x, columns, propensity=0.5).coefficients
        for baseline, columns in {"squares": None, "linear": x**2}.items()
    )
    assert_allclose(squares[["estimate", "full_se"]], by_hand[["estimate", "full_se"]], atol=1e-8)
