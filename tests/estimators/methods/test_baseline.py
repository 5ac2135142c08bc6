"""Treatment-free models with squares or splines."""

import numpy as np
import pytest
from helpers import SIMPLE_MODELS, warning_names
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
