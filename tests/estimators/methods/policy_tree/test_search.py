"""The search, against brute force."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import aipw_scores, warning_names
from hypothesis import given, settings
from hypothesis import strategies as st

from blipflow.estimators import PolicyTree

N = 1680  # enough for the outcome model to be least squares


def every_division(frame):
    """Every threshold of every number, and every set of every category."""
    for _, column in frame.items():
        values = sorted(set(column))
        if isinstance(values[0], str):
            sets = (members for size in range(1, len(values)) for members in combinations(values[1:], size))
            yield from (column.isin(members).to_numpy() for members in sets)
        else:
            yield from ((column > value).to_numpy() for value in values[:-1])


def brute_force(divisions, scores, rows, depth, least):
    """The largest total score of any tree. `scores` has shape (rows, arms)."""
    best = scores[rows].sum(axis=0).max()
    for above in divisions if depth else ():
        sides = rows & above, rows & ~above
        if min(side.sum() for side in sides) >= least:
            best = max(best, sum(brute_force(divisions, scores, side, depth - 1, least) for side in sides))
    return best


@settings(max_examples=10)
@given(
    seed=st.integers(0, 10_000),
    n_arms=st.integers(2, 3),
    least=st.sampled_from([5, 100, 250]),
    depth=st.sampled_from([1, 2, 2]),
    aim=st.sampled_from([("higher", 0), ("lower", 0.3)]),
)
def test_to_depth_two_no_tree_is_better(seed, n_arms, least, depth, aim):
    rng, (better, cost) = np.random.default_rng(seed), aim
    values = {"score": range(8), "grade": range(4), "flag": range(2), "site": list("abcdef")}
    x = pd.DataFrame({name: rng.permutation(np.resize(each, N)) for name, each in values.items()})
    a, weight = np.arange(N) % n_arms, rng.integers(1, 4, N)
    y = rng.normal(size=N) + 0.02 * a * (x.score - 3.5)
    estimator = PolicyTree(better=better, depth=depth, least_leaf=least, cost=cost, baseline="linear")
    fit = estimator.fit(y, a, x, weight=weight, propensity_terms=x[[]])

    shares = np.bincount(a, weight) / weight.sum()
    by_arm = aipw_scores(y, a, pd.get_dummies(x, drop_first=True, dtype=float), shares, weight)
    scores = weight[:, None] * ((1 if better == "higher" else -1) * by_arm.T - cost * (np.arange(n_arms) > 0))
    best = brute_force(list(every_division(x)), scores, np.ones(N, bool), depth, least)
    assert scores[np.arange(N), fit.recommend(x)].sum() == pytest.approx(best)
    assert (fit.leaves.rows >= least).all()
    assert ("exact_values" in warning_names(fit)) == (least < 10)


def test_a_threshold_is_round_and_near_the_true_one():
    rng = np.random.default_rng(0)
    egfr, a = rng.normal(60, 15, 2000), rng.integers(2, size=2000)
    fit = PolicyTree(better="higher", depth=1).fit(rng.normal(a * np.sign(egfr - 47.3), 0.1), a, {"egfr": egfr})
    threshold = float(fit.leaves["where"][0].removeprefix("egfr is at most "))
    assert threshold == round(threshold, 1) == pytest.approx(47.3, abs=1)


def test_a_rare_grade_can_be_parted_from_its_neighbours():
    rng = np.random.default_rng(0)
    grade, a = np.repeat([0, 1, 2, 3], [1880, 40, 40, 40]), np.arange(2000) % 2
    y = rng.normal(a * np.where(grade > 1, -3, 1), 0.1)
    fit = PolicyTree(better="higher", depth=1, least_leaf=20).fit(y, a, {"grade": grade})
    assert fit.recommend({"grade": [0, 1, 2, 3]}).tolist() == [1, 1, 0, 0]
