"""The boundary itself, on simulated normal means."""

import numpy as np
import pytest
from scipy.stats import norm, t

from blipflow.estimators.inference.confidence_sequence import always_valid_critical_value, degrees_of_freedom


@pytest.mark.parametrize(("level", "growth"), [(0.95, 1), (0.95, 30), (0.8, 0.3), (0.99, 4)])
def test_the_mixture_of_likelihood_ratios_is_one_over_alpha_at_the_limit(level, growth):
    """By numerical integration, with a first look of information 1."""
    error = always_valid_critical_value(level, growth) / np.sqrt(growth)
    shifts = np.linspace(-20, 20, 8001)
    ratios = np.exp(growth * (shifts * error - shifts**2 / 2))
    assert np.trapezoid(ratios * norm.pdf(shifts, scale=np.sqrt(2)), shifts) == pytest.approx(1 / (1 - level))


@pytest.mark.parametrize("level", [0.95, 0.8])
def test_it_holds_over_many_looks_where_the_usual_interval_fails(level):
    looks = np.arange(1, 201)
    z = np.abs(np.random.default_rng(0).normal(size=(4000, len(looks))).cumsum(axis=1)) / np.sqrt(looks)
    ever = (z > [always_valid_critical_value(level, growth) for growth in looks]).any(axis=1).mean()
    assert (1 - level) / 3 < ever < 1 - level
    assert (z > norm.ppf((1 + level) / 2)).any(axis=1).mean() > 3 * (1 - level)


def test_few_clusters_keep_the_tail_of_students_t():
    df = degrees_of_freedom(0.95, t.ppf(0.975, 9))
    assert df == pytest.approx(9)
    assert t.sf(always_valid_critical_value(0.95, 2, df), 9) == pytest.approx(
        norm.sf(always_valid_critical_value(0.95, 2))
    )
    assert degrees_of_freedom(0.95, norm.ppf(0.975)) == np.inf
