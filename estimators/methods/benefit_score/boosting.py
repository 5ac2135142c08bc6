"""A boosted score: scikit-learn's regression trees, fitted to Newton steps of any smooth loss."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from .losses import Loss

_RATE, _DEPTH, _MOST_ROUNDS, _PATIENCE = 0.05, 3, 500, 25


def boost(loss: Loss, z: Floats, c: Floats, weights: Floats, folds: Ints) -> list[Any]:
    """The trees of f, where eta = c * f(z), with their number chosen by cross-validation."""
    z = z.astype(np.float32)
    training = [weights * (folds != fold) for fold in range(folds.max() + 1)]
    best, rounds = np.inf, 1
    for count, steps in enumerate(zip(*(_rounds(loss, z, c, part) for part in training), strict=True), 1):
        pairs = zip(steps, training, strict=True)
        held_out = sum(loss(c * f, weights)[0] - loss(c * f, part)[0] for (_, f), part in pairs)
        if held_out < best:
            best, rounds = held_out, count
        if count == _MOST_ROUNDS or count > rounds + _PATIENCE:
            break
    return [tree for tree, _ in islice(_rounds(loss, z, c, weights), rounds)]


def _rounds(loss: Loss, z: Floats, c: Floats, weights: Floats) -> Iterator[tuple[Any, Floats]]:
    from sklearn.tree import DecisionTreeRegressor  # slow to import

    f, rows = np.zeros(len(z)), weights > 0
    training = z[rows]
    while True:
        _, slope, curvature = loss(c * f, weights)
        curvature = (c * c * curvature)[rows]
        curvature += 1e-6 * curvature.mean()
        tree = DecisionTreeRegressor(max_depth=_DEPTH, min_samples_leaf=10, random_state=0)
        tree.fit(training, _RATE * (c * slope)[rows] / curvature, curvature / curvature.mean(), check_input=False)
        f = f + tree.predict(z, check_input=False)
        yield tree.tree_, f


def flatten(trees: list[Any]) -> dict[str, np.ndarray]:
    """The fields of `Trees`, but with `column` counting all of z's columns."""
    roots = np.cumsum([0, *(tree.node_count for tree in trees)])
    children = np.vstack(
        [np.c_[t.children_left, t.children_right] + root for t, root in zip(trees, roots, strict=False)]
    )
    column = np.concatenate([tree.feature for tree in trees])
    children[column < 0] = np.flatnonzero(column < 0)[:, None]
    threshold, value = (np.concatenate([getattr(t, part).ravel() for t in trees]) for part in ("threshold", "value"))
    return {"roots": roots[:-1], "column": column, "threshold": threshold, "children": children, "value": value}
