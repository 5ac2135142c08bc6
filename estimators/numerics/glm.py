"""Regressions that survive separation and wide data, on the compiled kernel."""

from contextlib import suppress

import numpy as np

from ..core.arrays import Flags, Floats
from ..core.errors import ConvergenceError
from .families import BINOMIAL, GAUSSIAN, POISSON
from .kernel import Glm, Grid, elastic_net_path, loops
from .solution import Solution

_PRIOR_SD = 2.5  # of a log odds or rate ratio, per large change in a covariate (Gelman et al. 2008)


def weak_ridge(glm: Glm, contrast: Floats) -> Floats:
    """A ridge worth a fraction of one event, on the scale of the weights' sum. Intercepts get none."""
    event = glm.y[glm.y > 0].min() if glm.family is POISSON and glm.y.any() else 1.0  # so a rate's units do not matter
    return glm.weights[glm.weights > 0].mean() * event * (contrast / _PRIOR_SD) ** 2


def regress(
    glm: Glm, contrast: Floats, support: Flags | None = None, ridge: Floats | None = None, start: Floats | None = None
) -> Solution:
    """Maximum likelihood on `support`. Columns whose estimate would be infinite get the weak ridge."""
    width = glm.design.width
    design = glm.design if support is None or support.all() else glm.design.columns(support)
    support = np.ones(width, bool) if support is None else support
    ridge = np.zeros(width) if ridge is None else ridge
    problem = glm.family.code, design.arrays, glm.data
    start = _rough_start(glm, contrast, support) if start is None else start
    for attempt in range(4):
        coef = start[support]
        step = loops.newton(*problem, ridge[support] / glm.weight, coef, 1e-10 * glm.loss_unit)
        moving = ~(np.abs(step) * contrast[support] < (np.inf if glm.family is GAUSSIAN else 0.05))
        if not moving.any():
            return Solution(scatter(coef, support), support, ridge)
        # Under complete separation the columns to blame can be too many to find a few at a time.
        culprits = support if attempt == 2 else scatter(moving, support)
        ridge = np.where(culprits, weak_ridge(glm, contrast), ridge)
    raise ConvergenceError("A regression did not converge. Use fewer terms, or look for extreme values.")


def _rough_start(glm: Glm, contrast: Floats, support: Flags) -> Floats:
    """On many rows, the fit to a tenth of them saves half of Newton's steps. The optimum is the same."""
    rows = np.arange(0, len(glm.y), 10)
    if glm.family is not GAUSSIAN and len(rows) > max(25 * support.sum(), 1000) and (glm.weights * glm.y)[rows].any():
        with suppress(ConvergenceError):
            rough = regress(glm.rows(rows), contrast, support)
            if not rough.ridge.any() and np.abs(rough.coef).max() < 10:
                return rough.coef
    return null_start(glm)


def sparse_regress(glm: Glm, free: Flags, penalty_per_df: float, most_terms: int) -> Floats:
    """The lasso fit with the least deviance plus `price` per term: 2 for AIC, log(n) for BIC."""
    most_terms = max(most_terms, int(free.sum()) + 1)
    factors, start = (~free).astype(float), null_start(glm)
    path = elastic_net_path(glm, factors, Grid(60, 0.01), start=start, most_terms=most_terms, tolerance=1e-5)
    deviance = glm.family.deviance(path.losses, glm.y, glm.weights)
    if glm.family is GAUSSIAN:
        deviance = np.log(np.maximum(deviance, 1e-12 * glm.loss_unit))
    elif glm.family is POISSON:
        deviance = deviance / glm.y[glm.y > 0].min()
    criterion = np.count_nonzero(glm.weights) * deviance + penalty_per_df * np.count_nonzero(path.coefs, axis=1)
    return path.coefs[criterion.argmin()]


def scatter(values: np.ndarray, support: Flags) -> np.ndarray:
    """Values on a support, as a whole vector."""
    whole = np.zeros(len(support), values.dtype)
    whole[support] = values
    return whole


def null_start(glm: Glm) -> Floats:
    """The first column is the intercept. Starting it at the mean keeps large counts from overflowing."""
    start = np.zeros(glm.design.width)
    if glm.family is not BINOMIAL:
        y, weights, offset = glm.data
        start[0] = glm.family.link(weights @ y) - weights @ offset
    return start
