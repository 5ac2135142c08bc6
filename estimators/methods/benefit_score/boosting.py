"""A boosted score: scikit-learn's regression trees, fitted to Newton steps of any smooth loss."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from ...numerics.round_numbers import round_splits
from ...numerics.trees import as_bands
from ...rules.curves import Trees
from .problem import Problem

_LEARNING_RATE = 0.05
_DEPTH = 3
_LEAST_LEAF_ROWS = 10
_MOST_SPLITS = 255  # round thresholds offered per modifier
_SPLITS_PER_SD = 20
_MOST_ROUNDS = 500
_PATIENCE = 25  # rounds without a better held-out loss

_Tree = Any  # the `tree_` of a fitted scikit-learn tree


def fit_boosted_score(problem: Problem, folds: Ints) -> Trees:
    """The contrast between two arms as a sum of trees, whose number is chosen by cross-validation."""
    modifiers = problem.stage.blip_columns[:, 1:].astype(np.float32)
    # Left alone, a tree splits halfway between two patients.
    splits = [_splits(np.sort(z).astype(float), problem.stage.sampling.n_imputations) for z in modifiers.T]
    modifiers = as_bands(modifiers, splits)
    n_rounds = _choose_rounds(problem, modifiers, folds)
    rounds = islice(_boost(problem, modifiers, problem.weights), n_rounds)
    return _as_curve(problem, [tree for tree, _ in rounds], splits)


def _splits(ordered: Floats, copies: int) -> Floats:
    """Where a standardised modifier may be split: at round numbers among its patients, and on a grid.

    The grid owes nothing to the data. It serves where patients are too sparse for ten to place a threshold well.
    """
    grid = np.arange(np.ceil(_SPLITS_PER_SD * ordered[0]), _SPLITS_PER_SD * ordered[-1]) / _SPLITS_PER_SD
    # Rounding error would decide the side of a value that is on it, as the middle one of three grades may be.
    is_clear = ordered.searchsorted(grid - 1e-6) == ordered.searchsorted(grid + 1e-6)
    return np.union1d(round_splits(ordered, _MOST_SPLITS, copies), grid[is_clear])


def _choose_rounds(problem: Problem, modifiers: Floats, folds: Ints) -> int:
    """The number of trees with the least held-out loss. All the folds advance a round at a time."""
    training_weights = [problem.weights * (folds != fold) for fold in range(folds.max() + 1)]
    boosters = [_boost(problem, modifiers, weights) for weights in training_weights]
    least_loss = np.inf
    best_rounds = 1
    for n_rounds in range(1, _MOST_ROUNDS + 1):
        loss = 0.0
        for booster, weights in zip(boosters, training_weights, strict=True):
            _, score = next(booster)
            loss += problem.loss_beyond(weights, problem.multiplier * score)
        if loss < least_loss:
            least_loss = loss
            best_rounds = n_rounds
        if n_rounds > best_rounds + _PATIENCE:
            break
    return best_rounds


def _boost(problem: Problem, modifiers: Floats, weights: Floats) -> Iterator[tuple[_Tree, Floats]]:
    """Each round's tree, with every row's score so far. It never ends."""
    from sklearn.tree import DecisionTreeRegressor  # slow to import

    multiplier = problem.multiplier
    score = np.zeros(len(modifiers))
    rows = weights > 0
    training = modifiers[rows]
    while True:
        _, negative_gradient, curvature = problem.loss(multiplier * score, weights)
        curvature = (multiplier * multiplier * curvature)[rows]
        curvature += 1e-6 * curvature.mean()
        newton_step = _LEARNING_RATE * (multiplier * negative_gradient)[rows] / curvature
        tree = DecisionTreeRegressor(max_depth=_DEPTH, min_samples_leaf=_LEAST_LEAF_ROWS, random_state=0)
        tree.fit(training, newton_step, curvature / curvature.mean(), check_input=False)
        score = score + tree.predict(modifiers, check_input=False)
        yield tree.tree_, score


def _as_curve(problem: Problem, trees: list[_Tree], splits: list[Floats]) -> Trees:
    """All the trees' nodes in one list, reading only the modifiers that some node splits on.

    The trees were grown on the bands between the `splits`.
    """
    roots = np.cumsum([0, *(tree.node_count for tree in trees[:-1])])
    pairs = zip(trees, roots, strict=True)
    children = np.vstack([np.c_[tree.children_left, tree.children_right] + root for tree, root in pairs])
    column = np.concatenate([tree.feature for tree in trees])
    is_leaf = column < 0
    children[is_leaf] = np.flatnonzero(is_leaf)[:, None]
    used = np.unique(column[~is_leaf]).astype(int)
    if not len(used):  # a curve must read some column, even if no tree splits
        used = np.array([0])
    value = np.concatenate([tree.value.ravel() for tree in trees])
    threshold = np.concatenate([tree.threshold for tree in trees])
    threshold[~is_leaf] = [splits[k][int(band)] for k, band in zip(column[~is_leaf], threshold[~is_leaf], strict=True)]
    return Trees(
        *problem.stage.basis.curve_inputs(1 + used),
        roots=roots,
        column=used.searchsorted(column),
        threshold=threshold,
        children=children,
        value=value * problem.to_contrasts.item(),
    )
