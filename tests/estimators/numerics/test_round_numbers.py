"""Round numbers that stand for patients' values."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blipflow.estimators.numerics.cuts import round_points
from blipflow.estimators.numerics.round_numbers import round_above, round_near, round_quantiles, round_splits

SHARES = np.linspace(0.05, 0.95, 4)


def sample(seed, n):
    rng = np.random.default_rng(seed)
    return np.sort(rng.lognormal(size=n) * 10 ** rng.uniform(-6, 6) * rng.choice([-1, 1]))


@given(seed=st.integers(0, 1000), n=st.sampled_from([40, 300, 20_000]))
def test_a_round_quantile_is_near_in_rank_and_is_nobodys(seed, n):
    ordered = sample(seed, n)
    points = round_quantiles(ordered, SHARES)
    assert abs(ordered.searchsorted(points) - SHARES * n).max() <= max(10, 0.01 * n + 2)
    assert not np.isin(points, ordered).any()
    assert [float(f"{point:.3g}") for point in points] == points.tolist()


def test_a_value_is_kept_only_if_ten_patients_share_it():
    def with_ties(count):
        return np.sort(np.r_[np.linspace(50, 70, 41), [61.2345] * count])

    assert round_near(61.2345, with_ties(10)) == 61.2345
    assert round_near(61.2345, with_ties(9)) == 61
    assert round_near(61.2345, with_ties(1).repeat(10), copies=10) == 60
    assert round_near(61.2345, with_ties(1), within=0.1) == 61.2


@given(seed=st.integers(0, 1000), position=st.integers(0, 299))
def test_just_the_same_values_exceed_a_number_rounded_above(seed, position):
    ordered = sample(seed, 300)
    point = round_above(ordered[position], ordered, margin=1e-9 * np.ptp(ordered))
    assert (ordered > point).sum() == 299 - position
    assert point == float(f"{point:.7g}")


def test_a_cut_point_is_no_value_of_one_patients_many_visits():
    ordered = sample(0, 12).repeat(60)
    points = round_points(ordered, 36)
    assert not np.isin(points, ordered).any()
    assert len(np.unique(ordered.searchsorted(points, "right"))) == 12
    grades = np.repeat([1.0, 3.0, 7.0], 100)
    assert {1, 3, 7} <= set(round_points(grades, 15))


@pytest.mark.parametrize("copies", [1, 5])
def test_splits_leave_ten_patients_at_each_end_and_can_part_a_rare_flag(copies):
    ordered = sample(3, 300).repeat(copies)
    splits = round_splits(ordered, 100, copies)
    assert 28 <= len(splits) < 60
    assert (np.diff(splits) > 0).all()
    assert min((ordered < splits[0]).sum(), (ordered > splits[-1]).sum()) >= 10 * copies
    assert round_splits(np.repeat([0.0, 1.0], [5000, 10 * copies]), 100, copies).tolist() == [0.5]
    assert round_splits(np.repeat([0.0, 1.0], [5000, 10 * copies - 1]), 100, copies).tolist() == []
