"""The sums of steps and bends, against their columns written out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from blipflow.estimators.numerics.cuts import SHAPES, Cuts, quantile_points, round_points
from blipflow.estimators.numerics.round_numbers import roundest, roundness


@given(seed=st.integers(0, 1000), choose=st.sampled_from([quantile_points, round_points]))
def test_the_sums_are_those_of_the_columns(seed, choose):
    rng = np.random.default_rng(seed)
    columns = rng.normal(1e4, 5, 200), rng.integers(2, size=200), rng.poisson(1, 200), rng.lognormal(size=200)
    matrix = np.column_stack(columns)
    rows = rng.integers(200, size=150)
    weights = rng.exponential(size=150)
    cuts = Cuts.of(matrix, range(4), choose).at_rows(rows)
    assert cuts.columns.tolist() == [0, 2, 3]

    sums = cuts.sums(weights)
    for position in np.ndindex(len(SHAPES), *cuts.points.shape):
        threshold = cuts.threshold(*position)
        values = threshold.of(matrix[rows])
        x = matrix[rows, threshold.column]
        left = values - np.polyval(np.polyfit(x - x.mean(), values, 1, w=np.sqrt(weights)), x - x.mean())
        found = sums.products[position], sums.squares[position], sums.squares_beyond_line[position]
        assert_allclose(found, [weights @ values, weights @ values**2, weights @ left**2], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(
    ("low", "high", "expected"),
    [(43.2, 47.9, 45), (48.1, 53, 50), (0.0112, 0.0131, 0.012), (-3.3, 0.4, 0), (-77, -71, -75), (45, 46, 45)],
)
def test_the_roundest_number_of_a_range(low, high, expected):
    assert roundest(low, high) == expected


def test_roundness_orders_thresholds_as_a_clinician_would():
    assert sorted([47, 0, 45, 47.5, 50, 48, 60], key=roundness) == [47.5, 47, 48, 45, 60, 50, 0]
