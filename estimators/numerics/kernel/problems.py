"""The two forms of a regression problem: its rows, or for least squares only their sums."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...core.errors import ConvergenceError
from ..families import BINOMIAL, GAUSSIAN, Family
from . import loops
from .design import Design


@dataclass(frozen=True)
class Glm:
    """A weighted generalised linear model, with the data to fit it to."""

    family: Family
    design: Design
    y: Floats
    weights: Floats
    offset: Floats | None = None

    @cached_property
    def data(self) -> loops.Data:
        """The outcome, weights that sum to one, and the offset, as the compiled loops take them."""
        offset = np.zeros(len(self.y)) if self.offset is None else self.offset
        # Copies: numba compiles read-only and strided arrays as other types.
        return np.array(self.y, float), self.weights / self.weight, np.array(offset, float)

    @cached_property
    def loss_unit(self) -> float:
        """The loss's natural size, which frees tolerances from the outcome's units. Never zero."""
        y, weights, offset = self.data
        if self.family is BINOMIAL:
            return 1.0
        if self.family is GAUSSIAN:
            y = y - offset
            variance = weights @ (y - weights @ y) ** 2
            size = max(variance, 1e-12 * (weights @ y**2))
        else:
            size = weights @ y
        return float(size) if size else 1.0

    @cached_property
    def weight(self) -> float:
        """The sum of the weights."""
        return float(self.weights.sum())

    def rows(self, rows: Flags | Ints) -> "Glm":
        """The same model on some of the rows."""
        offset = None if self.offset is None else self.offset[rows]
        return Glm(self.family, self.design.rows(rows), self.y[rows], self.weights[rows], offset)

    def losses(self, coefs: Floats) -> Floats:
        """The weighted mean loss of each row of coefficients."""
        gradient = np.empty(self.design.width)
        curvature = np.empty(len(self.y))
        problem = self.family.code, self.design.arrays, self.data
        return np.array([loops.evaluate(*problem, coef, gradient, curvature) for coef in coefs])


@dataclass(frozen=True)
class Moments:
    """A weighted least-squares problem reduced to its sums.

    They add over rows, so a training set's are those of the whole less those of a fold.
    """

    gram: Floats  # D'WD
    cross: Floats  # D'Wy
    squares: float  # y'Wy
    weight: float  # the sum of the weights

    @classmethod
    def of(cls, design: Design, y: Floats, weights: Floats) -> "Moments":
        """The sums for regressing y on a design."""
        weighted_y = weights * y
        return cls(
            gram=design.gram(weights),
            cross=design.totals(weighted_y),
            squares=float(weighted_y @ y),
            weight=float(weights.sum()),
        )

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(
            gram=self.gram + other.gram,
            cross=self.cross + other.cross,
            squares=self.squares + other.squares,
            weight=self.weight + other.weight,
        )

    def __sub__(self, other: "Moments") -> "Moments":
        return Moments(
            gram=self.gram - other.gram,
            cross=self.cross - other.cross,
            squares=self.squares - other.squares,
            weight=self.weight - other.weight,
        )

    def transformed(self, matrix: Floats) -> "Moments":
        """The sums for new columns, each the combination of these that a row of `matrix` gives."""
        return Moments(matrix @ self.gram @ matrix.T, matrix @ self.cross, self.squares, self.weight)

    @property
    def mean(self) -> Floats:
        """Each column's weighted mean. The first column must be the intercept."""
        return self.gram[0] / self.weight

    @property
    def sd(self) -> Floats:
        """Each column's weighted standard deviation."""
        mean_square = self.gram.diagonal() / self.weight
        return np.sqrt(np.maximum(mean_square - self.mean**2, 0))

    def losses(self, coefs: Floats) -> Floats:
        """Half the weighted mean squared residual of each row of coefficients."""
        residual_squares = self.squares + ((coefs @ self.gram - 2 * self.cross) * coefs).sum(axis=-1)
        return residual_squares / (2 * self.weight)

    def solve(self, support: Flags) -> Floats:
        """The least-squares coefficients of the columns in `support`, and zero for the others."""
        coef = np.zeros(len(support))
        if not loops.solve_on(self.gram, self.cross, support, coef):
            raise ConvergenceError("Some terms are too nearly aliased to be estimated together. Use fewer terms.")
        return coef
