import numpy as np
import pytest
from scipy import stats

from blipflow.estimators.numerics.score_test import pooled_test, score_test


def test_on_normal_scores_it_is_hotellings_test():
    scores = np.random.default_rng(0).normal(0.3, size=(25, 1))
    # Sign flips of these very scores vary a little otherwise than normal ones do.
    assert score_test(scores, None).p == pytest.approx(stats.ttest_1samp(scores[:, 0], 0).pvalue, rel=0.1)


def test_it_holds_its_level_on_skewed_scores_in_unequal_clusters():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(20), np.arange(1, 21) ** 2 // 4 + 1)
    rejected = 0
    for _ in range(1000):
        scores = rng.choice([-1, 1], (20, 1))[cluster] * rng.lognormal(size=(20, 4))[cluster]
        rejected += score_test(scores * rng.choice([-1, 1], (20, 4))[cluster], cluster).p < 0.05
    assert 20 <= rejected <= 70


def test_units_and_repeated_columns_change_nothing():
    scores = np.random.default_rng(0).normal(0.1, size=(200, 3))
    other = score_test(np.column_stack([scores * [1e-6, 1, 1e6], scores[:, 0] - scores[:, 1]]), None)
    assert other.terms == 3
    assert other.p == pytest.approx(score_test(scores, None).p)


def test_one_outlier_makes_no_finding():
    scores = np.random.default_rng(0).normal(size=(200, 1))
    scores[0] = 1e4
    assert score_test(scores, None).p > 0.05


def test_copies_that_agree_give_chi_squared_and_those_that_differ_give_less():
    assert pooled_test(np.tile([2.0, 1.0], (5, 1))).p == pytest.approx(stats.chi2.sf(5, 2))
    assert pooled_test(np.array([2.0, 1.0]) + np.arange(-2, 3)[:, None]).p > 0.4
