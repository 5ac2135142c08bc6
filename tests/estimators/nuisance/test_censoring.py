"""Censored times: their weights, the value of a rule, and faults in the data."""

import numpy as np
import pytest
from helpers import simulate
from numpy.testing import assert_allclose

from blipflow.estimators import BenefitScore, BlipflowError, ValueSearch
from blipflow.estimators.nuisance.censoring import censoring_weights
from blipflow.estimators.outcomes.kaplan_meier import Survival


def times(n, seed):
    """The log hazard ratio is -(0.3 - x1); censoring is heavier under treatment."""
    _, a, x = simulate("continuous", n, seed)
    rng = np.random.default_rng(seed + 1)
    time, lost = rng.exponential(np.exp(a * (0.3 - x.x1))), rng.exponential(4 - 2 * a)
    return {"y": np.minimum(time, lost), "a": a, "modifiers": x, "event": time < lost, "horizon": 2}


def test_censoring_weights_reproduce_the_restricted_mean_even_with_ties():
    data = times(400, 0)
    survival, ones = Survival(data["y"].round(1), data["event"], 2), np.ones(400)
    weights = censoring_weights(survival, np.zeros(400, int), ones)
    assert_allclose(np.mean(weights * np.minimum(survival.time, 2)), survival.restricted_mean(ones))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [BenefitScore, ValueSearch])
def test_the_value_of_a_survival_rule_is_its_restricted_mean(estimator):
    data = times(8000, 0)
    fit = estimator(outcome="survival", better="higher").fit(**data, inference={"bootstrap": 0, "subgroups": "none"})
    x, value = data["modifiers"], fit.value.set_index("policy")
    for policy, arm in {"rule": fit.recommend(x), "observed": data["a"], "always 0": 0, "always 1": 1}.items():
        scale = np.exp(arm * (0.3 - x.x1))
        assert abs(value.estimate[policy] - np.mean(scale * (1 - np.exp(-2 / scale)))) < 3 * value.se[policy] < 0.08
    last = fit.survival.query("time == 2").set_index(["recommended", "received"]).survival
    assert last["1", "1"] > last["1", "0"]
    assert last["0", "0"] > last["0", "1"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"horizon": 99}, "past all follow-up"),
        ({"horizon": None}, "both `event` and `horizon`"),
        ({"y": -np.ones(99)}, "negative in 99"),
    ],
)
def test_faults_of_survival_data(change, message):
    with pytest.raises(BlipflowError, match=message):
        BenefitScore(outcome="survival", better="higher").fit(**times(99, 0) | change)
