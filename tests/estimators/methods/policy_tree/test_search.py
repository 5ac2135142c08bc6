"""The search, against brute force."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import make_design, results_of, steps_of
from hypothesis import given
from hypothesis import strategies as st

from blipflow.estimators import PolicyTree
from blipflow.estimators.methods.policy_tree.candidates import Candidates, orders_with_every_set, round_thresholds
from blipflow.estimators.methods.policy_tree.growing import Grower


def every_division(frame):
    """Every round threshold of every number, and every set of every category."""
    for _, column in frame.items():
        values = sorted(set(column))
        if isinstance(values[0], str):
            sets = (members for size in range(1, len(values)) for members in combinations(values[1:], size))
            yield from (column.isin(members).to_numpy() for members in sets)
        else:
            yield from ((column > value).to_numpy() for value in round_thresholds(np.sort(column), 1))


def brute_force(divisions, scores, rows, depth, least):
    """The largest total score of any tree. `scores` has shape (rows, arms)."""
    best = scores[rows].sum(axis=0).max()
    for above in divisions if depth else ():
        sides = rows & above, rows & ~above
        if min(side.sum() for side in sides) >= least:
            best = max(best, sum(brute_force(divisions, scores, side, depth - 1, least) for side in sides))
    return best


def covariates(rng, n):
    return pd.DataFrame({
        "x": rng.normal(size=n),
        "grade": rng.integers(4, size=n),
        "flag": rng.integers(2, size=n),
        "site": rng.permutation(np.resize(list("abcde"), n)),
    })  # fmt: skip


@given(st.integers(0, 10_000), st.integers(2, 4), st.integers(1, 9), st.sampled_from([1, 2, 2]))
def test_to_depth_two_no_tree_is_better(seed, n_arms, least, depth):
    rng = np.random.default_rng(seed)
    x = covariates(rng, 80)
    stage = make_design(x.assign(y=rng.normal(size=80), a=np.arange(80) % 2), "continuous", modifiers=list(x))
    gains = rng.normal(size=(80, n_arms - 1))
    root = Grower(Candidates(stage), gains, least).grow(np.arange(80), depth)
    scores = np.column_stack([np.zeros(80), gains])
    assert root.value == pytest.approx(brute_force(list(every_division(x)), scores, np.ones(80, bool), depth, least))


@pytest.mark.parametrize(("better", "cost"), [("higher", 0), ("lower", 0.3)])
def test_the_stored_rule_attains_the_brute_force_value(better, cost):
    rng = np.random.default_rng(3)
    x, a, weight = covariates(rng, 60), np.arange(60) % 3, rng.integers(1, 4, 60)
    estimator = PolicyTree(better=better, depth=2, least_leaf=5, cost=cost)
    fit = estimator.fit(rng.normal(size=60) + x.x * a, a, x, weight=weight, propensity_terms=x[[]])
    contrasts = steps_of(fit).contrasts(results_of(fit).stages[0].fit.initial)
    gains = (1 if better == "higher" else -1) * contrasts - cost
    scores = weight[:, None] * np.column_stack([np.zeros(60), *gains])
    best = brute_force(list(every_division(x)), scores, np.ones(60, bool), 2, 5)
    assert scores[np.arange(60), fit.recommend(x)].sum() == pytest.approx(best)
    assert fit.leaves.rows.min() >= 5
    assert "exact_values" in {note.name for note in fit.warnings}


@pytest.mark.parametrize("n_levels", range(2, 7))
def test_every_set_of_levels_begins_some_order(n_levels):
    orders = orders_with_every_set(n_levels)
    assert all(sorted(order) == list(range(n_levels)) for order in orders)
    beginnings = {frozenset(order[:size]) for order in orders for size in range(1, n_levels)}
    assert len(beginnings) == 2 ** (n_levels - 1) - 1


def test_thresholds_are_round_and_miss_no_common_value():
    measured = np.sort(np.random.default_rng(0).normal(60, 15, 2000))
    points = round_thresholds(measured, 1)
    assert len(points) > 50
    assert (points == points.round(1)).all()
    assert round_thresholds(np.repeat([0.0, 1, 2, 3], [1950, 15, 15, 20]), 1).tolist() == [0, 1, 2]
