"""Inverse-probability weights for missing outcomes."""

import numpy as np
from scipy.special import expit

from ..core.arrays import Flags, Floats, indicators
from ..core.errors import DataError
from ..data.basis import build_basis
from ..data.cohort import Cohort, Covariates
from ..numerics.families import BINOMIAL
from ..numerics.glm import regress, sparse_regress, weak_ridge
from ..numerics.kernel import Design, Glm

LEAST_CHANCE = 0.02


def follow_up_weights(cohort: Cohort, observed: Flags) -> Floats:
    """From a logistic model of being observed on every stage's covariates, with slopes of its own in each arm."""
    if not observed.any():
        raise DataError(f"'{cohort.outcome.column}' is missing for everybody. Check the column.")
    blocks = []
    for stage in cohort.stages:
        values = stage.covariates.values
        values = np.column_stack([np.ones(len(cohort)), values - values.mean(axis=0)])
        values *= 1 if stage.reached is None else stage.reached[:, None]
        blocks += [values, *(values * arm[:, None] for arm in indicators(stage.arm, len(stage.arms))[1:])]
    values = np.hstack(blocks)
    basis = build_basis(Covariates(values, ("",) * values.shape[1]))
    glm, width = Glm(BINOMIAL, Design.plain(basis.z), observed.astype(float), cohort.weights), basis.z.shape[1]
    if min(observed.sum(), (~observed).sum()) < 2 * width * cohort.copies:
        coef = sparse_regress(glm, np.arange(width) == 0, 2.0, len(cohort) // 8)
    else:
        coef = regress(glm, basis.contrast, ridge=weak_ridge(glm, basis.contrast)).coef
    return observed / np.maximum(expit(basis.z @ coef), LEAST_CHANCE)
