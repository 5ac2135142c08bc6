"""Inverse-probability weights for missing outcomes."""

import numpy as np
from scipy.special import expit

from .arrays import Flags, Floats, indicators
from .basis import build_basis
from .cohort import Cohort, Covariates
from .errors import DataError
from .families import BINOMIAL
from .kernel import Design, Glm
from .regression import regress, sparse_regress, weak_ridge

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
