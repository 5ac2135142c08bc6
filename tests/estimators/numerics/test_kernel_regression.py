"""The kernel pilot."""

import numpy as np

from blipflow.estimators.numerics.kernel_regression import kernel_smooth


def test_the_pilot_of_many_rows_uses_few_anchors_and_still_follows_the_curve():
    z = np.random.default_rng(0).uniform(-2, 2, (30_000, 1))
    smoothed, _ = kernel_smooth(z, np.array([False]), np.sin(z[:, 0]), np.arange(20_000))
    assert abs(smoothed - np.sin(z[:, 0])).max() < 0.05
