"""The weighted elastic-net path, for gaussian, binomial and Poisson losses.

    minimise  sum(w * loss(y, offset + D b)) / sum(w)
              + lambda * sum(factor * (alpha * |b| + (1 - alpha) * b^2 / 2)) + sum(ridge * b^2 / 2)

Nothing is centred, scaled or added. A factor of 0 leaves a column free; infinity excludes it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Flags, Floats
from ..errors import ConvergenceError
from ..families import BINOMIAL, GAUSSIAN, Family
from . import loops
from .design import Design

State = tuple[Floats, Floats, Floats, Floats, Floats]


@dataclass(frozen=True)
class Glm:
    """A weighted regression problem."""

    family: Family
    design: Design
    y: Floats
    weights: Floats
    offset: Floats | None = None

    @cached_property
    def data(self) -> loops.Data:
        offset = np.zeros(len(self.y)) if self.offset is None else self.offset
        # Copies: numba compiles read-only and strided arrays as other types.
        return np.array(self.y, float), self.weights / self.weights.sum(), np.array(offset, float)

    @cached_property
    def loss_unit(self) -> float:
        """The loss's natural size, which frees tolerances from the outcome's units."""
        y, weights, offset = self.data
        if self.family is BINOMIAL:
            return 1.0
        if self.family is GAUSSIAN:
            y = y - offset
            return float(max(weights @ (y - weights @ y) ** 2, 1e-12 * (weights @ y**2))) or 1.0
        return float(weights @ y) or 1.0

    def rows(self, rows: Flags) -> "Glm":
        offset = None if self.offset is None else self.offset[rows]
        return Glm(self.family, self.design.rows(rows), self.y[rows], self.weights[rows], offset)

    def losses(self, coefs: Floats) -> Floats:
        """The weighted mean loss of each row of coefficients."""
        score, curvature = np.empty(self.design.width), np.empty(len(self.y))
        problem = self.family.code, self.design.layout, self.data
        return np.array([loops.evaluate(*problem, coef, score, curvature) for coef in coefs])


@dataclass(frozen=True)
class Grid:
    """Log-spaced lambdas from the least that zeroes every penalized column down to `ratio` of it."""

    size: int = 100
    ratio: float = 1e-3


@dataclass(frozen=True)
class Solutions:
    lambdas: Floats
    coefs: Floats  # one row per lambda
    losses: Floats
    failed: bool  # the path ends early because the next lambda did not converge


def elastic_net_path(
    glm: Glm,
    factors: Floats,
    lambdas: Floats | Grid,
    *,
    alpha: float = 1.0,
    ridge: Floats | None = None,
    start: Floats | None = None,
    most_terms: int | None = None,
    tolerance: float = 1e-7,
) -> Solutions:
    """Solve at each lambda, warm-starting from the one before. Stops before `most_terms` is passed."""
    usable = np.isfinite(factors)
    design, factors = glm.design.columns(usable), factors[usable]
    ridge = np.zeros(design.width) if ridge is None else ridge[usable]
    coef = np.zeros(design.width) if start is None else start[usable]
    problem = glm.family.code, design.layout, glm.data
    limit = tolerance**2 * glm.loss_unit
    penalized = factors > 0

    coef[penalized] = 0
    if not penalized.all():
        free = coef[~penalized]
        layout = design.columns(~penalized).layout
        if np.isnan(loops.newton(problem[0], layout, glm.data, ridge[~penalized], free, limit)).any():
            raise ConvergenceError(
                "The model of the unpenalized terms alone did not converge. Force fewer terms into the rule."
            )
        coef[~penalized] = free
    score, curvature = np.empty(design.width), np.empty(len(glm.y))
    loss = loops.evaluate(*problem, coef, score, curvature)
    state: State = coef, score, design.gram(curvature), curvature, np.array([loss])

    if isinstance(lambdas, Grid):
        # A pure ridge zeroes nothing, so its grid starts as if alpha were 0.001, as glmnet's does.
        top = np.max(np.abs(score[penalized]) / factors[penalized], initial=0) / max(alpha, 1e-3)
        steps = lambdas.ratio ** np.linspace(0, 1, lambdas.size if top > 0 else 1)
        lambdas = top * (1 + 1e-9) * steps  # rounding must not admit a term at the top
    penalty = factors * alpha, factors * (1 - alpha), ridge
    solved, losses, failed = loops.walk(
        *problem, state, penalty, np.array(lambdas, float), limit, most_terms or design.width
    )
    if not len(losses):
        raise ConvergenceError("The penalized model did not converge at any penalty. Use fewer terms.")
    coefs = np.zeros((len(losses), len(usable)))
    coefs[:, usable] = solved
    return Solutions(lambdas[: len(losses)], coefs, losses, bool(failed))
