"""Beside statsmodels."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests
from statsmodels.stats.oneway import anova_generic

from blipflow.estimators.numerics.group_tests import hommel, welch_p_values


@given(st.integers(0, 10**6), st.integers(2, 5))
def test_welchs_test(seed, n_groups):
    rng = np.random.default_rng(seed)
    means, variances = rng.normal(0, 0.3, (n_groups, 6)), rng.lognormal(size=(n_groups, 6))
    sizes = rng.uniform(5, 200, n_groups)
    theirs = [anova_generic(mean, variance, sizes).pvalue for mean, variance in zip(means.T, variances.T, strict=True)]
    assert_allclose(welch_p_values(means, variances, sizes), theirs, rtol=1e-10)


@given(st.integers(0, 10**6), st.integers(1, 30), st.sampled_from([2, 12]))
def test_hommels_adjustment_with_and_without_ties(seed, count, digits):
    p_values = (np.random.default_rng(seed).random(count) ** 3).round(digits)
    assert_allclose(hommel(p_values), multipletests(p_values, method="hommel")[1], rtol=1e-12)
