"""Regressions that survive separation and wide data, on the compiled kernel.

Throughout, `contrast` is a large change in each column: 0 to 1 for an indicator, two standard deviations
for a number, and zero for an intercept.
"""

import numpy as np

from ..core.arrays import Flags, Floats
from ..core.errors import ConvergenceError
from .families import BINOMIAL, GAUSSIAN, POISSON
from .kernel import Glm, Grid, elastic_net_path, loops
from .solution import Solution

_PRIOR_SD = 2.5  # of a log odds or rate ratio, per large change in a covariate (Gelman et al. 2008)
_TOLERANCE = 1e-10  # on the loss, relative to its natural size
_DIVERGING_STEP = 0.05  # a last Newton step this long, per contrast, is heading for infinity
_TARGETED_RIDGES = 2  # tries with a ridge on only the diverging columns, before all get one
_SPARSE_GRID = Grid(60, 0.01)

# A subsample gives starting values only if it is large, and its estimates are moderate.
_SUBSAMPLE_EVERY = 10
_SUBSAMPLE_ROWS = 1000
_SUBSAMPLE_ROWS_PER_TERM = 25
_LARGEST_START = 10


def weak_ridge(glm: Glm, contrast: Floats) -> Floats:
    """A ridge worth a fraction of one event, on the scale of the weights' sum. Intercepts get none."""
    event = _one_event(glm) if glm.family is POISSON and glm.y.any() else 1.0
    mean_weight = glm.weights[glm.weights > 0].mean()
    return mean_weight * event * (contrast / _PRIOR_SD) ** 2


def _one_event(glm: Glm) -> float:
    """The smallest positive outcome. It stands for one event, so that a rate's units do not matter."""
    return glm.y[glm.y > 0].min()


def regress(
    glm: Glm,
    contrast: Floats,
    support: Flags | None = None,
    ridge: Floats | None = None,
    start: Floats | None = None,
) -> Solution:
    """Maximum likelihood on `support`. Columns whose estimate would be infinite get the weak ridge."""
    if support is None:
        support = np.ones(glm.design.width, bool)
    if ridge is None:
        ridge = np.zeros(glm.design.width)
    if start is None:
        start = _subsample_start(glm, contrast, support)
    design = glm.design if support.all() else glm.design.columns(support)
    problem = glm.family.code, design.arrays, glm.data
    # Least squares takes a single step, which may be of any finite length.
    longest_step = np.inf if glm.family is GAUSSIAN else _DIVERGING_STEP

    for attempt in range(_TARGETED_RIDGES + 2):
        coef = start[support]
        last_step = loops.newton(*problem, ridge[support] / glm.weight, coef, _TOLERANCE * glm.loss_unit)
        settled = np.abs(last_step) * contrast[support] < longest_step
        if settled.all():
            return Solution(scatter(coef, support), support, ridge)
        # Under complete separation the columns to blame can be too many to find a few at a time.
        needs_ridge = scatter(~settled, support) if attempt < _TARGETED_RIDGES else support
        ridge = np.where(needs_ridge, weak_ridge(glm, contrast), ridge)
    raise ConvergenceError("A regression did not converge. Use fewer terms, or look for extreme values.")


def _subsample_start(glm: Glm, contrast: Floats, support: Flags) -> Floats:
    """Starting values. On many rows, the fit to a tenth saves half of Newton's steps to the same optimum."""
    rows = np.arange(0, len(glm.y), _SUBSAMPLE_EVERY)
    enough_rows = len(rows) > max(_SUBSAMPLE_ROWS_PER_TERM * support.sum(), _SUBSAMPLE_ROWS)
    if glm.family is GAUSSIAN or not enough_rows:
        return null_start(glm)
    has_events = (glm.weights * glm.y)[rows].any()
    if not has_events:
        return null_start(glm)
    try:
        fit = regress(glm.rows(rows), contrast, support)
    except ConvergenceError:
        return null_start(glm)
    moderate = not fit.ridge.any() and np.abs(fit.coef).max() < _LARGEST_START
    return fit.coef if moderate else null_start(glm)


def sparse_regress(glm: Glm, free: Flags, penalty_per_df: float, most_terms: int) -> Floats:
    """The lasso coefficients with the least deviance plus `penalty_per_df` per term.

    That is 2 for AIC and log(n) for BIC. The columns in `free` are not penalized.
    """
    path = elastic_net_path(
        glm,
        factors=(~free).astype(float),
        lambdas=_SPARSE_GRID,
        start=null_start(glm),
        most_terms=max(most_terms, int(free.sum()) + 1),
        tolerance=1e-5,
    )
    deviance = glm.family.deviance(path.losses, glm.y, glm.weights)
    if glm.family is GAUSSIAN:  # the residual variance is profiled out
        deviance = np.log(np.maximum(deviance, 1e-12 * glm.loss_unit))
    elif glm.family is POISSON:
        deviance = deviance / _one_event(glm)
    n_rows = np.count_nonzero(glm.weights)
    df = np.count_nonzero(path.coefs, axis=1)
    criterion = n_rows * deviance + penalty_per_df * df
    return path.coefs[criterion.argmin()]


def scatter(values: np.ndarray, support: Flags) -> np.ndarray:
    """A vector that holds `values` on the support, and zero elsewhere."""
    whole = np.zeros(len(support), values.dtype)
    whole[support] = values
    return whole


def null_start(glm: Glm) -> Floats:
    """Starting values that are zero but for the intercept, which is the first column.

    Starting it at the mean keeps large counts from overflowing.
    """
    start = np.zeros(glm.design.width)
    if glm.family is not BINOMIAL:
        y, weights, offset = glm.data
        start[0] = glm.family.link(weights @ y) - weights @ offset
    return start
