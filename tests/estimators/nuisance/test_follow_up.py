"""Rates where follow-up differs between patients. All data are simulated."""

import numpy as np
from scipy.special import expit

from blipflow.estimators import PDR


def test_weighting_alone_is_right_where_follow_up_is_not_log_linear():
    """The drug does nothing. Those on it are followed briefly if x is far from zero, where the rate is highest."""
    rng, n = np.random.default_rng(0), 8000
    x = rng.normal(size=n).clip(-2, 2)
    a = rng.binomial(1, expit(0.5 * x))
    years = np.where(a & (np.abs(x) > 1), 0.5, 4) * rng.uniform(0.5, 1.5, n)
    admissions = rng.poisson(years * np.exp(0.4 * x**2))

    def weighted_ratio(learner):
        inference = {"bootstrap": 0, "split": False, "folds": 0, "learner": learner}
        estimator = PDR(outcome="count", better="lower", baseline=learner)
        table = estimator.fit(admissions, a, {"x": x}, exposure=years, inference=inference).average_effects
        return table.query("estimator == 'weighted' and measure == 'ratio'").estimate.item()

    assert abs(weighted_ratio("auto") - 1) < 0.06
    assert weighted_ratio("linear") < 0.8
