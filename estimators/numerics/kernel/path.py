"""The weighted elastic-net path, for gaussian, binomial and Poisson losses.

    minimise  sum(w * loss(y, offset + D b)) / sum(w)
              + lambda * sum(factor * (alpha * |b| + (1 - alpha) * b^2 / 2)) + sum(ridge * b^2 / 2)

Nothing is centred, scaled or added. A factor of 0 leaves a column free; infinity excludes it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...core.errors import ConvergenceError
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
        return np.array(self.y, float), self.weights / self.weight, np.array(offset, float)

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

    @cached_property
    def weight(self) -> float:
        return float(self.weights.sum())

    def rows(self, rows: Flags | Ints) -> "Glm":
        offset = None if self.offset is None else self.offset[rows]
        return Glm(self.family, self.design.rows(rows), self.y[rows], self.weights[rows], offset)

    def losses(self, coefs: Floats) -> Floats:
        """The weighted mean loss of each row of coefficients."""
        score, curvature = np.empty(self.design.width), np.empty(len(self.y))
        problem = self.family.code, self.design.arrays, self.data
        return np.array([loops.evaluate(*problem, coef, score, curvature) for coef in coefs])


@dataclass(frozen=True)
class Grid:
    """Log-spaced lambdas from the least that zeroes every penalized column down to `ratio` of it."""

    size: int = 100
    ratio: float = 1e-3

    def below(self, top: float) -> Floats:
        # Rounding must not admit a term at the top.
        return top * (1 + 1e-9) * self.ratio ** np.linspace(0, 1, self.size if top > 0 else 1)


@dataclass(frozen=True)
class PenalizedPath:
    lambdas: Floats
    coefs: Floats  # one row per lambda
    losses: Floats
    failed: bool  # the path ends early because the next lambda did not converge


@dataclass(frozen=True)
class Moments:
    """A weighted least-squares problem reduced to its sums. A training set's are the whole's less a fold's."""

    gram: Floats  # D'WD
    cross: Floats  # D'Wy
    squares: float  # y'Wy
    weight: float

    @classmethod
    def of(cls, design: Design, y: Floats, weights: Floats) -> "Moments":
        weighted = weights * y
        return cls(design.gram(weights), design.totals(weighted), float(weighted @ y), float(weights.sum()))

    def __add__(self, part: "Moments") -> "Moments":
        return Moments(
            self.gram + part.gram, self.cross + part.cross, self.squares + part.squares, self.weight + part.weight
        )

    def __sub__(self, part: "Moments") -> "Moments":
        return Moments(
            self.gram - part.gram, self.cross - part.cross, self.squares - part.squares, self.weight - part.weight
        )

    def transformed(self, matrix: Floats) -> "Moments":
        """Of other columns, each a row of `matrix` times these."""
        return Moments(matrix @ self.gram @ matrix.T, matrix @ self.cross, self.squares, self.weight)

    @property
    def mean(self) -> Floats:
        """Of each column, the first being the intercept."""
        return self.gram[0] / self.weight

    @property
    def sd(self) -> Floats:
        return np.sqrt(np.maximum(self.gram.diagonal() / self.weight - self.mean**2, 0))

    def losses(self, coefs: Floats) -> Floats:
        """Half the weighted mean squared residual of each row of coefficients."""
        return (self.squares + ((coefs @ self.gram - 2 * self.cross) * coefs).sum(axis=-1)) / (2 * self.weight)

    def solve(self, support: Flags) -> Floats:
        """Least squares on a support."""
        coef = np.zeros(len(support))
        if not loops.solve_on(self.gram, self.cross, support, coef):
            raise ConvergenceError("Some terms are too nearly aliased to be estimated together. Use fewer terms.")
        return coef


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
    """Solve at each lambda, warm-starting from the one before. Stops before `most_terms` is passed."""
    usable = np.isfinite(factors)
    factors = factors[usable]
    ridge = np.zeros(len(factors)) if ridge is None else ridge[usable]
    if isinstance(problem, Moments):
        rows, state = _NO_ROWS, _quadratic_state(problem, usable, factors == 0)
        limit = tolerance**2 * max(2 * state[4][0], 1e-14 * problem.squares / problem.weight)
    else:
        design, limit = problem.design.columns(usable), tolerance**2 * problem.loss_unit
        rows = problem.family.code, design.arrays, problem.data
        coef = np.zeros(len(factors)) if start is None else start[usable] * (factors == 0)
        state = _null_state(problem, design, coef, factors == 0, ridge, limit)

    if isinstance(lambdas, Grid):
        # A pure ridge zeroes nothing, so its grid starts as if alpha were 0.001, as glmnet's does.
        lambdas = lambdas.below(
            np.max(np.abs(state[1][factors > 0]) / factors[factors > 0], initial=0) / max(alpha, 1e-3)
        )
    penalty = factors * alpha, factors * (1 - alpha), ridge
    solved, losses, failed = loops.solve_path(
        *rows, state, penalty, np.array(lambdas, float), limit, most_terms or len(factors)
    )
    if not len(losses):
        raise ConvergenceError("The penalized model did not converge at any penalty. Use fewer terms.")
    coefs = np.zeros((len(losses), len(usable)))
    coefs[:, usable] = solved
    return PenalizedPath(lambdas[: len(losses)], coefs, losses, bool(failed))


def _null_state(glm: Glm, design: Design, coef: Floats, free: Flags, ridge: Floats, limit: float) -> State:
    """The fit of the unpenalized columns alone."""
    if free.any():
        fitted = coef[free]
        if np.isnan(
            loops.newton(glm.family.code, design.columns(free).arrays, glm.data, ridge[free], fitted, limit)
        ).any():
            raise ConvergenceError("The unpenalized terms alone did not converge. Force fewer terms into the rule.")
        coef[free] = fitted
    score, curvature = np.empty(design.width), np.empty(len(glm.y))
    loss = loops.evaluate(glm.family.code, design.arrays, glm.data, coef, score, curvature)
    return coef, score, design.gram(curvature), curvature, np.array([loss, 0])


def _quadratic_state(moments: Moments, usable: Flags, free: Flags) -> State:
    gram = moments.gram if usable.all() else moments.gram[np.ix_(usable, usable)]
    part = Moments(gram, moments.cross[usable], moments.squares, moments.weight)
    coef = part.solve(free)
    loss = np.array([part.losses(coef), 0])
    return coef, (part.cross - gram @ coef) / part.weight, gram / part.weight, np.empty(0), loss


# A quadratic is exact, so the loops never look at rows.
_NO_ROWS = GAUSSIAN.code, Design.plain(np.empty((0, 1))).arrays, (np.empty(0), np.empty(0), np.empty(0))
