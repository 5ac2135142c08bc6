"""Additive models in splines: their basis, and the model of the outcome that augments a loss.

The basis has, for each continuous covariate, the two smoothest cubic splines after the straight line.
Augmentation is a prediction of the outcome that the loss then need not explain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import factorial
from typing import Self

import numpy as np
from scipy.linalg import eigh

from ...core.arrays import Floats, Ints, row_chunks
from ...history.decision import Decision
from ...numerics.families import GAUSSIAN, Family
from ...numerics.kernel import Design, Glm
from ...numerics.kernel.jit import compiled
from ...numerics.lasso_cv import cross_validated_lasso, least_squares_lasso
from ...numerics.round_numbers import round_quantiles
from ...numerics.splines import b_splines, is_continuous

SPLINES_PER_COLUMN = 2
SPLINE_PENALTY_FACTORS = 1.0, 2.0  # the rougher spline is penalized more

_KNOT_QUANTILES = np.array([0.025, 1 / 3, 2 / 3, 0.975])
_LEAST_KNOT_SPACING = 1e-3
_N_KNOTS = 4
_N_PIECES = 5  # between the knots, and beyond each end
_N_B_SPLINES = 6
_N_POWERS = 4  # of a cubic: 0 to 3
_N_PRODUCT_POWERS = 7  # of a product of two cubics: 0 to 6
_COLUMNS_PER_PASS = 8  # one column alone would read as much memory

_CHUNK_ROWS = 2048


def fine_knots(ordered: Floats) -> Floats:
    """A standardised column's knots, each within 0.005 of its quantile."""
    return np.quantile(ordered, _KNOT_QUANTILES).round(2)


def coarse_knots(ordered: Floats, copies: int) -> Floats:
    """A column's knots in a score that is stored. In a thin tail, two decimals would point to one patient."""
    return round_quantiles(ordered, _KNOT_QUANTILES, copies)


@dataclass(frozen=True)
class SplineBasis:
    """Two splines per continuous column, with mean 0 and variance 1, uncorrelated with it and with each other."""

    columns: Ints  # the continuous columns of z
    knots: Floats  # (columns, knots)
    coef: Floats  # (columns, B-splines, splines per column)

    @classmethod
    def of(cls, z: Floats, knots_of: Callable[[Floats], Floats] = fine_knots) -> Self:
        """The basis for standardised columns, the first of which is the intercept."""
        columns, knots = _continuous_columns(z, knots_of)
        power_sums = _power_sums(np.ascontiguousarray(z), columns, knots)
        quadrature = np.polynomial.legendre.leggauss(2)  # exact for products of second derivatives
        coefs = [
            _smoothest_splines(own_knots, own_sums, len(z), quadrature)
            for own_knots, own_sums in zip(knots, power_sums, strict=True)
        ]
        return cls(columns, knots, np.reshape(coefs, (-1, _N_B_SPLINES, SPLINES_PER_COLUMN)))

    @property
    def width(self) -> int:
        """The number of splines."""
        return SPLINES_PER_COLUMN * len(self.columns)

    def values(self, z: Floats) -> Floats:
        """The splines at some rows, with each column's two side by side: shape (rows, width)."""
        return _evaluate(np.ascontiguousarray(z), self.columns, self.knots, self._polynomials)

    @cached_property
    def _polynomials(self) -> Floats:
        """The splines as piecewise cubics: shape (columns, pieces, powers, splines per column)."""
        pairs = zip(self.knots, self.coef, strict=True)
        by_column = [_b_spline_polynomials(knots) @ coef for knots, coef in pairs]
        return np.reshape(by_column, (-1, _N_PIECES, _N_POWERS, SPLINES_PER_COLUMN))


def _continuous_columns(z: Floats, knots_of: Callable[[Floats], Floats]) -> tuple[Ints, Floats]:
    """The positions of the continuous columns, and their knots."""
    columns = []
    all_knots = []
    for first in range(1, z.shape[1], _COLUMNS_PER_PASS):
        block = z[:, first : first + _COLUMNS_PER_PASS]
        transposed = np.hstack([np.ascontiguousarray(block[rows].T) for rows in row_chunks(len(z), 4096)])
        for column, values in enumerate(transposed, first):
            values.sort()
            knots = knots_of(values)
            if np.diff(knots).min() > _LEAST_KNOT_SPACING and is_continuous(values):
                columns.append(column)
                all_knots.append(knots)
    return np.array(columns, int), np.reshape(all_knots, (-1, _N_KNOTS))


def _smoothest_splines(knots: Floats, power_sums: Floats, n_rows: int, quadrature: tuple[Floats, Floats]) -> Floats:
    """One column's two splines of least roughness per unit of variance, as B-spline coefficients."""
    polynomials = _b_spline_polynomials(knots)
    product_powers = np.add.outer(range(_N_POWERS), range(_N_POWERS))
    products = np.einsum("pas,pab,pbt->st", polynomials, power_sums[:, product_powers], polynomials)
    mean_products = products / n_rows
    # The B-splines sum to one, so their means follow from their products, and the first is redundant.
    mean = mean_products.sum(axis=0)
    covariance = (mean_products - np.outer(mean, mean))[1:, 1:] + 1e-10 * np.eye(_N_B_SPLINES - 1)
    _, by_roughness = eigh(_roughness(knots, quadrature), covariance)
    curved = by_roughness[:, 1 : 1 + SPLINES_PER_COLUMN]  # the smoothest of all is the straight line
    coef = np.vstack([np.zeros(SPLINES_PER_COLUMN), curved])
    return coef - mean @ coef


def _roughness(knots: Floats, quadrature: tuple[Floats, Floats]) -> Floats:
    """The integrals of products of second derivatives, for the B-splines after the first."""
    nodes, node_weights = quadrature
    half_widths = np.diff(knots)[:, None] / 2
    points = knots[:-1, None] + half_widths * (1 + nodes)
    second_derivatives = b_splines(points.ravel(), knots, derivative=2)[:, 1:]
    weights = (half_widths * node_weights).reshape(-1, 1)
    return second_derivatives.T @ (second_derivatives * weights)


def _b_spline_polynomials(knots: Floats) -> Floats:
    """The B-splines as polynomials in `_locate`'s offset: shape (pieces, powers, B-splines)."""
    taylor = [b_splines(knots, knots, None, power) / factorial(power) for power in range(_N_POWERS)]
    knot_of_piece = [0, 0, 1, 2, 3]
    polynomials = np.stack(taylor, axis=1)[knot_of_piece]
    polynomials[[0, -1], 2:] = 0  # straight beyond the outer knots
    return polynomials


@compiled
def _locate(x: float, knots: Floats, k: int) -> tuple[int, float]:
    """Which piece of column k a value is in, and its offset from that piece's knot."""
    piece = int(x >= knots[k, 0]) + int(x >= knots[k, 1]) + int(x >= knots[k, 2]) + int(x >= knots[k, 3])
    return piece, x - knots[k, max(piece - 1, 0)]


@compiled
def _power_sums(z: Floats, columns: Ints, knots: Floats) -> Floats:
    """Sums of the offsets' powers, which are all that products of cubics need: shape (columns, pieces, powers)."""
    sums = np.zeros((len(columns), _N_PIECES, _N_PRODUCT_POWERS))
    for i in range(len(z)):
        for k in range(len(columns)):
            piece, offset = _locate(z[i, columns[k]], knots, k)
            term = 1.0
            for power in range(_N_PRODUCT_POWERS):
                sums[k, piece, power] += term
                term *= offset
    return sums


@compiled
def _evaluate(z: Floats, columns: Ints, knots: Floats, polynomials: Floats) -> Floats:
    """Every spline at every row, by Horner's rule."""
    values = np.empty((len(z), SPLINES_PER_COLUMN * len(columns)))
    for i in range(len(z)):
        for k in range(len(columns)):
            piece, offset = _locate(z[i, columns[k]], knots, k)
            for spline in range(SPLINES_PER_COLUMN):
                total = 0.0
                for power in range(_N_POWERS - 1, -1, -1):
                    total = total * offset + polynomials[k, piece, power, spline]
                values[i, SPLINES_PER_COLUMN * k + spline] = total
    return values


def predict_outcome(decision: Decision, family: Family, propensity: Floats, folds: Ints, *, weighting: bool) -> Floats:
    """A lasso's prediction of each row's outcome, on the link scale.

    It is averaged over the arms so that taking it away leaves the target alone: equally under
    weighting, and by the propensity under A-learning.
    """
    model = _OutcomeModel(decision, propensity)
    at_propensity, *effects = model.predict(model.fit(family, folds))
    if not weighting:
        return at_propensity
    to_equal_shares = 1 / decision.n_arms - propensity[1:]
    return at_propensity + (to_equal_shares * effects).sum(axis=0)


class _OutcomeModel:
    """Main effects, and the modifiers' products with each arm's indicator less its propensity."""

    def __init__(self, decision: Decision, propensity: Floats) -> None:
        self.decision = decision
        self.z = decision.basis.z
        self.treatment_residuals = (decision.received - propensity)[1:]
        # Even for a linear score: whatever the splines explain is noise that it need not face.
        self.splines = SplineBasis.of(self.z)
        source = np.r_[np.arange(self.z.shape[1]), self.splines.columns.repeat(SPLINES_PER_COLUMN)]
        self.n_main = len(source)
        self.modifiers = np.flatnonzero(source < decision.layout.n_blip)

    def fit(self, family: Family, folds: Ints) -> Floats:
        """The coefficients of a cross-validated lasso."""
        decision = self.decision
        weights = decision.outcome_weight
        if family is GAUSSIAN:
            return least_squares_lasso(self._design, decision.y, weights, folds).coef
        width = self.n_main + (decision.n_arms - 1) * len(self.modifiers)
        columns = np.empty((decision.n_rows, width))
        for rows in row_chunks(decision.n_rows, _CHUNK_ROWS):
            columns[rows] = self._design(rows).z
        return cross_validated_lasso(Glm(family, Design.plain(columns), decision.y, weights), folds).coef

    def predict(self, coef: Floats) -> Floats:
        """The main effects' prediction, then each other arm's effect: shape (arms, rows)."""
        n_arms = self.decision.n_arms
        by_arm = np.zeros((n_arms, self.n_main))
        by_arm[0] = coef[: self.n_main]
        by_arm[1:, self.modifiers] = coef[self.n_main :].reshape(n_arms - 1, -1)
        chunks = row_chunks(self.decision.n_rows, _CHUNK_ROWS)
        return np.hstack([by_arm @ self._main_columns(rows).T for rows in chunks])

    def _main_columns(self, rows: Ints | slice) -> Floats:
        z = self.z[rows]
        return np.hstack([z, self.splines.values(z)])

    def _design(self, rows: Ints | slice) -> Design:
        main = self._main_columns(rows)
        interactions = [
            main.take(self.modifiers, axis=1) * residual[rows, None] for residual in self.treatment_residuals
        ]
        return Design.plain(np.hstack([main, *interactions]))
