"""The cross-validated lasso of the nuisance models."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from .families import GAUSSIAN, Family
from .glm import null_start
from .kernel import Design, Glm, Grid, Moments, elastic_net_path
from .kernel.path import PenalizedPath

_LASSO_GRID = Grid(30, 0.003)


@dataclass(frozen=True)
class CrossValidatedLasso:
    coef: Floats  # fitted on every row
    held_out: Floats  # one row of coefficients per fold, fitted without it
    deviance: Floats  # at each lambda


def cross_validated_lasso(glm: Glm, folds: Ints, lambdas: Floats | Grid = _LASSO_GRID) -> CrossValidatedLasso:
    """The lasso with the least held-out loss. Columns are scaled in each training set; constant ones are free."""
    if glm.family is GAUSSIAN and glm.offset is None:
        return least_squares_lasso(glm.design.rows, glm.y, glm.weights, folds, lambdas)
    held = [folds == fold for fold in range(folds.max() + 1)]
    splits = ((replace(glm, weights=glm.weights * ~rows), glm.rows(rows)) for rows in held)
    return _choose(glm, splits, glm.design.source == 0, glm.family, glm.y, glm.weights, folds, lambdas)


def least_squares_lasso(
    design: Callable[[Ints], Design], y: Floats, weights: Floats, folds: Ints, lambdas: Floats | Grid = _LASSO_GRID
) -> CrossValidatedLasso:
    """The same from one pass over the rows, whose design is asked for a few at a time and never held whole."""
    origin, source = np.average(y, weights=weights), design(np.arange(1)).source

    def moments(members: Ints) -> Moments:
        runs = np.array_split(members, 1 + len(members) // 2048)
        return reduce(add, (Moments.of(design(rows), y[rows] - origin, weights[rows]) for rows in runs))

    parts = [moments(np.flatnonzero(folds == fold)) for fold in range(folds.max() + 1)]
    whole, shift = reduce(add, parts), origin * (np.arange(len(source)) == 0)
    fit = _choose(whole, ((whole - part, part) for part in parts), source == 0, GAUSSIAN, y, weights, folds, lambdas)
    return replace(fit, coef=fit.coef + shift, held_out=fit.held_out + shift)


def _choose(
    problem: Glm | Moments,
    splits: Iterable[tuple[Glm | Moments, Glm | Moments]],
    free: Flags,
    family: Family,
    y: Floats,
    weights: Floats,
    folds: Ints,
    lambdas: Floats | Grid,
) -> CrossValidatedLasso:
    """`splits` has each fold's training set and its held-out rows."""

    def path(part: Glm | Moments, rows: Flags, grid: Floats | Grid) -> PenalizedPath:
        sd, start = (part.sd, None) if isinstance(part, Moments) else (part.design.sd(part.weights), null_start(part))
        factors = np.where(free, 0, np.where(sd > 1e-6, sd, np.inf))
        most_terms = max(int(np.count_nonzero(weights[rows])) // 3, int(free.sum()) + 1)
        return elastic_net_path(part, factors, grid, start=start, most_terms=most_terms, tolerance=1e-5)

    whole, paths, losses = path(problem, folds >= 0, lambdas), [], []
    for fold, (training, held) in enumerate(splits):
        paths.append(coefs := path(training, folds != fold, whole.lambdas).coefs)
        losses.append(held.losses(coefs) * held.weight / problem.weight if held.weight > 0 else np.zeros(len(coefs)))
    size = min(map(len, paths))
    loss = np.sum([own[:size] for own in losses], axis=0)
    best = int(np.argmin(loss))
    held_out = np.array([coefs[best] for coefs in paths])
    return CrossValidatedLasso(whole.coefs[best], held_out, family.deviance(loss, y, weights))
