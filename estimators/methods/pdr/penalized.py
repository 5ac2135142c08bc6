"""PDR's penalized regressions, in which the weights are held fixed: the pilots and the adaptive lasso."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Floats, Ints
from ...data.decision import StageDesign
from ...numerics.glm import Solution, regress, sparse_regress
from ...numerics.kernel import Glm, Grid, PenalizedPath, elastic_net_path
from ..tuning import held_out_losses, heredity_factors, least_loss, most_terms_when_wide, split_rows

_AIC_PENALTY_PER_DF = 2.0
_ROWS_PER_PILOT_TERM = 8
_RIDGE_GRID = Grid(20, 1e-4)
_MANY_ROWS = 10_000


def lasso_pilot(stage: StageDesign, glm: Glm) -> Solution:
    """A pilot estimate from a lasso, tuned by AIC."""
    most_terms = stage.n_rows // _ROWS_PER_PILOT_TERM
    return Solution.penalized(sparse_regress(glm, stage.layout.free, _AIC_PENALTY_PER_DF, most_terms))


def ridge_pilot(stage: StageDesign, glm: Glm, folds: Ints) -> Solution:
    """A pilot estimate from a ridge regression, tuned by cross-validation in these folds."""
    factors = np.where(stage.layout.free, 0.0, 1.0)

    def ridge_path(problem: Glm, lambdas: Grid | Floats) -> PenalizedPath:
        return elastic_net_path(problem, factors, lambdas, alpha=0, tolerance=1e-5)

    path = ridge_path(glm, _RIDGE_GRID)

    def fit_path(training: Glm) -> Floats:
        return ridge_path(training, path.lambdas).coefs

    losses = held_out_losses(split_rows(glm, folds), fit_path, len(path.lambdas))
    return Solution.penalized(path.coefs[least_loss(losses)])


def adaptive_lasso_path(
    stage: StageDesign, glm: Glm, pilot: Solution, lambdas: Grid | Floats, *, paper: bool
) -> PenalizedPath:
    """The lasso path with the pilot's heredity factors. The `paper` also scales them as glmnet does."""
    free = stage.layout.free
    factors = heredity_factors(stage, pilot.coef)
    if paper:
        factors[~free] *= raw_column_sd(stage, glm.weights)[~free]
    if pilot.is_unpenalized:
        ridge = pilot.ridge
        most_terms = None
    else:
        # A penalized pilot does not show whether a forced term is separated.
        ridge = regress(glm, stage.layout.contrast, free).ridge
        most_terms = most_terms_when_wide(stage, int(free.sum()))
    # On many rows each check of a solution is a costly pass, and 1e-4 is still far below any
    # standard error.
    tolerance = 1e-4 if stage.n_rows > _MANY_ROWS else 1e-5
    return elastic_net_path(
        glm,
        factors,
        lambdas,
        ridge=ridge / glm.weight,
        start=pilot.coef,
        most_terms=most_terms,
        tolerance=tolerance,
    )


def raw_column_sd(stage: StageDesign, weights: Floats) -> Floats:
    """Each column's weighted standard deviation, with covariates in their own units.

    That is what glmnet's standardisation multiplies each penalty factor by.
    """
    basis = stage.basis
    raw = basis.z * np.append(1, basis.sd) + np.append(0, basis.mean)
    return replace(stage.design, z=raw).sd(weights)
