"""A boosted score: a sum of regression trees, under any smooth loss."""

import numpy as np

from ...core.arrays import Floats, Ints
from ...nuisance.boosting import Booster, BoostingFold, best_number_of_trees
from ...numerics.glm import Solution, scatter
from ...numerics.round_numbers import round_splits
from ...numerics.trees import as_bands
from ...rules.curves import Trees
from ..steps import without_main_effects
from .problem import Problem

_MOST_SPLITS = 255  # round thresholds offered per modifier
_SPLITS_PER_SD = 20
_FEWEST_TREES = 10
_STEPS_TO_CONSTANT, _DAMPING = 40, 0.1


def fit_boosted_score(problem: Problem, folds: Ints) -> tuple[Solution, Trees | None]:
    """The contrast between two arms as a constant plus trees, whose number is chosen by cross-validation."""
    stage = problem.stage
    modifiers = stage.blip_columns[:, 1:].astype(np.float32)
    # Left alone, a tree splits halfway between two patients.
    splits = [_splits(np.sort(z).astype(float), stage.sampling.n_imputations) for z in modifiers.T]
    bands = as_bands(modifiers, splits)

    def without(fold: int) -> BoostingFold:
        weights = problem.weights * (folds != fold)
        start, booster = _begin_boosting(problem, bands, weights)
        return BoostingFold(
            booster, bands, lambda added: problem.loss_beyond(weights, problem.multiplier * (start + added))
        )

    n_trees = best_number_of_trees([without(fold) for fold in range(folds.max() + 1)])
    start, booster = _begin_boosting(problem, bands, problem.weights)
    intercept = start * problem.to_contrasts.item() * (np.arange(stage.layout.n_blip) == 0)
    constant = without_main_effects(stage.layout, intercept)
    # A weak signal hardly shows in the held-out loss, and a few trees keep some of it at little cost.
    roots, nodes = booster.grow(max(n_trees, _FEWEST_TREES)).nodes(splits)
    used = np.unique(nodes.column[nodes.is_split])
    if not len(used):
        return constant, None
    return constant, Trees(
        *stage.basis.curve_inputs(1 + used),
        roots=roots,
        column=used.searchsorted(nodes.column),
        threshold=nodes.threshold,
        children=nodes.children,
        value=nodes.value * problem.to_contrasts.item(),
    )


def _begin_boosting(problem: Problem, bands: Floats, weights: Floats) -> tuple[float, Booster]:
    """The best constant score for the rows that have weight, and a booster that starts from it."""
    rows, multiplier = weights > 0, problem.multiplier

    def descent(score: Floats) -> Floats:
        """Each row's negative gradient over the mean curvature. Their mean is a Newton step."""
        _, negative_gradient, curvature = problem.loss(multiplier * scatter(score, rows), weights)
        return (multiplier * negative_gradient)[rows] / (multiplier**2 * curvature)[rows].mean()

    start = np.zeros(np.count_nonzero(rows))
    for _ in range(_STEPS_TO_CONSTANT):
        start += _DAMPING * descent(start).mean()
    unit = float(descent(start).std()) or 1.0
    copies = problem.stage.sampling.n_imputations
    return float(start[0]), Booster(bands[rows], copies, unit, lambda added: descent(start + added), gentle=True)


def _splits(ordered: Floats, copies: int) -> Floats:
    """Where a standardised modifier may be split: at round numbers among its patients, and on a grid.

    The grid owes nothing to the data. It serves where patients are too sparse for ten to place a threshold well.
    """
    grid = np.arange(np.ceil(_SPLITS_PER_SD * ordered[0]), _SPLITS_PER_SD * ordered[-1]) / _SPLITS_PER_SD
    # Rounding error would decide the side of a value that is on it, as the middle one of three grades may be.
    is_clear = ordered.searchsorted(grid - 1e-6) == ordered.searchsorted(grid + 1e-6)
    return np.union1d(round_splits(ordered, _MOST_SPLITS, copies), grid[is_clear])
