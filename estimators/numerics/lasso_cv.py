"""The cross-validated lasso of the nuisance models."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from .families import GAUSSIAN
from .glm import null_start
from .kernel import Design, Glm, Grid, Moments, PenalizedPath, elastic_net_path

_LASSO_GRID = Grid(30, 0.003)
_CHUNK_ROWS = 2048
_ROWS_PER_TERM = 3  # a path stops before it has fewer
_SMALLEST_SD = 1e-6  # a penalized column that varies less is left out


@dataclass(frozen=True)
class CrossValidatedLasso:
    """The lasso at the lambda with the least held-out loss."""

    coef: Floats  # fitted on every row
    held_out: Floats  # one row of coefficients per fold, fitted without it
    deviance: Floats  # the mean held-out deviance at each lambda


@dataclass(frozen=True)
class _TrainingSet:
    """The data for one path: all rows, or all but a fold."""

    problem: Glm | Moments
    n_rows: int  # with a weight other than zero

    def path(self, free: Flags, lambdas: Floats | Grid) -> PenalizedPath:
        """The lasso path, with each column but the free ones penalized by its standard deviation here."""
        problem = self.problem
        if isinstance(problem, Moments):
            sd = problem.sd
            start = None
        else:
            sd = problem.design.sd(problem.weights)
            start = null_start(problem)
        factors = np.where(sd > _SMALLEST_SD, sd, np.inf)
        factors[free] = 0
        most_terms = max(self.n_rows // _ROWS_PER_TERM, int(free.sum()) + 1)
        return elastic_net_path(problem, factors, lambdas, start=start, most_terms=most_terms, tolerance=1e-5)


_Split = tuple[_TrainingSet, Glm | Moments]  # a fold's training set, and its held-out rows


def cross_validated_lasso(
    glm: Glm, folds: Ints, lambdas: Floats | Grid = _LASSO_GRID, free: Flags | None = None
) -> CrossValidatedLasso:
    """Choose a lasso by cross-validation. Columns are scaled in each training set. By default intercepts are free."""
    if glm.family is GAUSSIAN and glm.offset is None:
        return least_squares_lasso(glm.design.rows, glm.y, glm.weights, folds, lambdas, free)

    def splits() -> Iterator[_Split]:
        for fold in range(folds.max() + 1):
            held_out = folds == fold
            training = replace(glm, weights=glm.weights * ~held_out)
            yield _TrainingSet(training, _count_rows(glm.weights, ~held_out)), glm.rows(held_out)

    return _choose(
        _TrainingSet(glm, _count_rows(glm.weights, folds >= 0)),
        splits(),
        free=glm.design.source == 0 if free is None else free,
        lambdas=lambdas,
        deviance=partial(glm.family.deviance, y=glm.y, weights=glm.weights),
    )


def least_squares_lasso(
    design: Callable[[Ints], Design],
    y: Floats,
    weights: Floats,
    folds: Ints,
    lambdas: Floats | Grid = _LASSO_GRID,
    free: Flags | None = None,
) -> CrossValidatedLasso:
    """Choose a least-squares lasso by cross-validation, from one pass over the rows.

    `design` gives the design of some rows. It is asked for a few at a time, and never held whole.
    """
    mean_y = np.average(y, weights=weights)  # taken out of the sums, and put back in the intercept

    def moments_of(members: Ints) -> Moments:
        chunks = np.array_split(members, 1 + len(members) // _CHUNK_ROWS)
        return reduce(add, (Moments.of(design(rows), y[rows] - mean_y, weights[rows]) for rows in chunks))

    source = design(np.arange(1)).source
    by_fold = [moments_of(np.flatnonzero(folds == fold)) for fold in range(folds.max() + 1)]
    whole = reduce(add, by_fold)

    def splits() -> Iterator[_Split]:
        for fold, held_out in enumerate(by_fold):
            yield _TrainingSet(whole - held_out, _count_rows(weights, folds != fold)), held_out

    fit = _choose(
        _TrainingSet(whole, _count_rows(weights, folds >= 0)),
        splits(),
        free=source == 0 if free is None else free,
        lambdas=lambdas,
        deviance=partial(GAUSSIAN.deviance, y=y, weights=weights),
    )
    shift = np.zeros(len(source))
    shift[0] = mean_y
    return replace(fit, coef=fit.coef + shift, held_out=fit.held_out + shift)


def _count_rows(weights: Floats, rows: Flags) -> int:
    """How many of some rows have any weight."""
    return int(np.count_nonzero(weights[rows]))


def _choose(
    whole: _TrainingSet,
    splits: Iterable[_Split],
    *,
    free: Flags,
    lambdas: Floats | Grid,
    deviance: Callable[[Floats], Floats],
) -> CrossValidatedLasso:
    """Fit every path, and choose the lambda with the least held-out loss. `deviance` converts mean losses."""
    whole_path = whole.path(free, lambdas)
    fold_coefs = []
    fold_losses = []
    for training, held_out in splits:
        coefs = training.path(free, whole_path.lambdas).coefs
        fold_coefs.append(coefs)
        if held_out.weight > 0:
            fold_losses.append(held_out.losses(coefs) * held_out.weight / whole.problem.weight)
        else:
            fold_losses.append(np.zeros(len(coefs)))

    # A path can stop early, so only the lambdas that every fold solved are compared.
    n_lambdas = min(len(coefs) for coefs in fold_coefs)
    mean_loss = np.sum([losses[:n_lambdas] for losses in fold_losses], axis=0)
    best = int(np.argmin(mean_loss))
    return CrossValidatedLasso(
        coef=whole_path.coefs[best],
        held_out=np.array([coefs[best] for coefs in fold_coefs]),
        deviance=deviance(mean_loss),
    )
