"""Folds and resamples."""

import numpy as np
import pandas as pd
from helpers import cohort_of, results_of, simulate

from blipflow.estimators import (
    PDR,
    PDWOLS,
)
from blipflow.estimators.data.resampling import Resampler, step_rng


def test_folds_of_clusters_differ_between_seeds():
    cohort = results_of(PDWOLS(better="higher").fit(*simulate("continuous"), cluster=np.arange(600) // 50)).cohort
    assert len({tuple(Resampler(cohort).folds(4, step_rng(seed, "a")) == 0) for seed in range(10)}) > 5


def test_resampling_follows_the_seed_and_not_the_rows_order_or_units():
    y, a, x = simulate(slope=-0.3)
    order, settings = np.random.default_rng(0).permutation(len(y)), {"bootstrap": 20, "folds": 4}
    first = PDR(outcome="count", better="lower").fit(y, a, x, inference=settings)
    second = PDR(outcome="count", better="lower").fit(y[order], a[order], 100 * x.iloc[order], inference=settings)
    other = PDR(outcome="count", better="lower", seed=2).fit(y, a, x, inference=settings)
    pd.testing.assert_frame_equal(first.value, second.value, rtol=1e-7)
    assert list(first.coefficients.selection_rate) == list(second.coefficients.selection_rate)
    assert first.value.estimate[0] != other.value.estimate[0]


def test_folds_and_resamples_take_whole_clusters():
    y, a, x = simulate()
    cluster = np.sqrt(np.arange(len(y))).astype(int)
    cohort = cohort_of(y, a, x).take(np.arange(len(y)), cluster=cluster)
    resampler = Resampler(cohort)
    assert pd.Series(resampler.folds(5, step_rng(1, "a"))).groupby(cluster).nunique().max() == 1
    sample = resampler.resample(step_rng(1, "b"))
    members = {frozenset(x.x1[cluster == k]) for k in set(cluster)}
    drawn = pd.Series(sample.stages[0].modifiers[:, 0]).groupby(sample.sampling.cluster).agg(frozenset)
    assert len(drawn) == len(members) > drawn.nunique()
    assert set(drawn) <= members


def test_folds_spread_arms_and_events():
    y, a, x = simulate("binary")
    counts = pd.crosstab(Resampler(cohort_of(y, a, x, "binary")).folds(5, step_rng(1, "a")), [a, y])
    assert (counts.max() - counts.min()).max() <= 1
