"""Folds and resamples."""

import numpy as np
import pandas as pd
from helpers import SIMPLE_MODELS, VALUE_ONLY, simulate
from resamples import samples_fitted, value_folds

from blipflow.estimators import (
    PDR,
    PDWOLS,
)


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
    y, a, x = simulate("continuous")
    cluster = 2 * np.sqrt(np.arange(600)).astype(int) + a  # of one arm each, and so not adjusted for
    assert pd.Series(value_folds(y, a, x, 5, cluster=cluster)).groupby(cluster).nunique().max() == 1
    first, second = samples_fitted(y, a, x, {"bootstrap": 2}, cluster=cluster)
    assert not np.array_equal(first, second)
    times_drawn = pd.Series(np.bincount(first, minlength=600)).groupby(cluster)
    assert times_drawn.nunique().max() == 1
    assert times_drawn.first().sum() == len(set(cluster))
    assert times_drawn.first().max() > 1


def test_folds_of_clusters_differ_between_seeds():
    y, a, x = simulate("continuous")
    cluster = 2 * (np.arange(600) // 50) + a
    fits = (
        PDWOLS(better="higher", seed=seed).fit(y, a, x, cluster=cluster, inference=VALUE_ONLY, **SIMPLE_MODELS)
        for seed in range(4)
    )
    assert len({round(fit.value.estimate[2], 9) for fit in fits}) == 4


def test_folds_spread_arms_and_events():
    y, a, x = simulate("binary")
    counts = pd.crosstab(value_folds(y, a, x, 5, "binary"), [a, y])
    assert (counts.max() - counts.min()).max() <= 1
