"""The weighted elastic-net path, for gaussian, binomial and Poisson losses.

    minimise  sum(w * loss(y, offset + D b)) / sum(w)
              + lambda * sum(factor * (alpha * |b| + (1 - alpha) * b^2 / 2)) + sum(ridge * b^2 / 2)

Nothing is centred, scaled or added. A factor of 0 leaves a column free; infinity excludes it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.arrays import Flags, Floats
from ...core.errors import ConvergenceError
from ..families import GAUSSIAN
from . import loops
from .design import Design
from .problems import Glm, Moments

# A pure ridge zeroes nothing, so its grid starts as if alpha were this, as glmnet's does.
_SMALLEST_ALPHA = 1e-3

# A quadratic is exact, so the loops never look at its rows, and are given none.
_NO_DESIGN = Design.plain(np.empty((0, 1)))
_NO_DATA = np.empty(0), np.empty(0), np.empty(0)


@dataclass(frozen=True)
class Grid:
    """Log-spaced lambdas from the least that zeroes every penalized column down to `ratio` of it."""

    size: int = 100
    ratio: float = 1e-3

    def below(self, top: float) -> Floats:
        """The lambdas from `top` downwards; only one if `top` is zero."""
        size = self.size if top > 0 else 1
        # Rounding must not admit a term at the top.
        return top * (1 + 1e-9) * self.ratio ** np.linspace(0, 1, size)


@dataclass(frozen=True)
class PenalizedPath:
    """The solutions at a decreasing sequence of penalties."""

    lambdas: Floats
    coefs: Floats  # one row per lambda
    losses: Floats  # weighted mean losses, without the penalty
    failed: bool  # the path ends early because the next lambda did not converge


class _NullFit(NamedTuple):
    """The fit of the unpenalized columns alone, from which a path starts."""

    coef: Floats
    gradient: Floats  # negative, of the loss
    hessian: Floats
    curvature: Floats  # of each row's loss
    loss: float

    def as_state(self) -> loops.State:
        wasted_passes = 0
        scalars = np.array([self.loss, wasted_passes])
        return self.coef, self.gradient, self.hessian, self.curvature, scalars


def elastic_net_path(
    problem: Glm | Moments,
    factors: Floats,
    lambdas: Floats | Grid,
    *,
    alpha: float = 1.0,
    ridge: Floats | None = None,
    start: Floats | None = None,
    most_terms: int | None = None,
    tolerance: float = 1e-7,
) -> PenalizedPath:
    """Solve at each lambda, warm-starting from the one before. Stops before `most_terms` is passed.

    `factors`, `ridge` and `start` have one entry per column. `start` matters only for free columns.
    """
    usable = np.isfinite(factors)
    factors = factors[usable]
    free = factors == 0
    ridge = np.zeros(len(factors)) if ridge is None else ridge[usable]

    if isinstance(problem, Moments):
        rows = GAUSSIAN.code, _NO_DESIGN.arrays, _NO_DATA
        null = _least_squares_null_fit(problem, usable, free)
        loss_unit = max(2 * null.loss, 1e-14 * problem.squares / problem.weight)
        threshold = tolerance**2 * loss_unit
    else:
        design = problem.design.columns(usable)
        rows = problem.family.code, design.arrays, problem.data
        threshold = tolerance**2 * problem.loss_unit
        coef = np.zeros(len(factors)) if start is None else start[usable] * free
        null = _glm_null_fit(problem, design, coef, free=free, ridge=ridge, threshold=threshold)

    if isinstance(lambdas, Grid):
        lambdas = lambdas.below(lambda_max(null.gradient, factors, alpha))
    penalty = factors * alpha, factors * (1 - alpha), ridge
    most_terms = most_terms or len(factors)
    usable_coefs, losses, failed = loops.solve_path(
        *rows, null.as_state(), penalty, np.array(lambdas, float), threshold, most_terms
    )
    if not len(losses):
        raise ConvergenceError("The penalized model did not converge at any penalty. Use fewer terms.")
    coefs = np.zeros((len(losses), len(usable)))
    coefs[:, usable] = usable_coefs
    return PenalizedPath(lambdas[: len(losses)], coefs, losses, bool(failed))


def lambda_max(null_gradient: Floats, factors: Floats, alpha: float) -> float:
    """The least lambda that zeroes every penalized column, from the gradient at the free columns' fit."""
    penalized = factors > 0
    entry_lambdas = np.abs(null_gradient[penalized]) / factors[penalized]
    return np.max(entry_lambdas, initial=0) / max(alpha, _SMALLEST_ALPHA)


def _glm_null_fit(glm: Glm, design: Design, coef: Floats, *, free: Flags, ridge: Floats, threshold: float) -> _NullFit:
    """Fit the free columns of `design`, which holds the usable columns of `glm`, starting from `coef`."""
    family = glm.family.code
    if free.any():
        free_coef = coef[free]
        free_design = design.columns(free)
        last_step = loops.newton(family, free_design.arrays, glm.data, ridge[free], free_coef, threshold)
        if np.isnan(last_step).any():
            raise ConvergenceError("The unpenalized terms alone did not converge. Force fewer terms into the rule.")
        coef[free] = free_coef
    gradient = np.empty(design.width)
    curvature = np.empty(len(glm.y))
    loss = loops.evaluate(family, design.arrays, glm.data, coef, gradient, curvature)
    return _NullFit(coef, gradient, design.gram(curvature), curvature, loss)


def _least_squares_null_fit(moments: Moments, usable: Flags, free: Flags) -> _NullFit:
    """Fit the free columns among the usable ones, from their sums."""
    gram = moments.gram if usable.all() else moments.gram[np.ix_(usable, usable)]
    moments = Moments(gram, moments.cross[usable], moments.squares, moments.weight)
    coef = moments.solve(free)
    return _NullFit(
        coef=coef,
        gradient=(moments.cross - gram @ coef) / moments.weight,
        hessian=gram / moments.weight,
        curvature=np.empty(0),
        loss=float(moments.losses(coef)),
    )
