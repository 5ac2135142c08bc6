"""Cubic splines: natural ones for terms and nuisance models, and B-splines for additive blips.

Both kinds continue as straight lines beyond their outer knots.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from ..core.arrays import Floats
from .round_numbers import round_quantiles

FEWEST_KNOTS = 3  # a natural spline on two is a straight line
_DEGREE = 3
_MOST_DISCRETE_VALUES = 6
_FIRST_ROWS = 200  # usually enough to show that a column is continuous, without sorting it all


def choose_knots(values: Floats, columns: int) -> Floats:
    """Knots at evenly spaced quantiles from 5% to 95%; fewer where values are tied. They may be patients' values."""
    return np.unique(np.quantile(values, _knot_shares(columns)))


def round_knots(values: Floats, columns: int, copies: int = 1) -> Floats:
    """Round numbers near those knots, for a spline that is stored. `copies` is how often each patient is there."""
    return np.unique(round_quantiles(np.sort(values), _knot_shares(columns), copies))


def _knot_shares(columns: int) -> Floats:
    return np.linspace(0.05, 0.95, columns + 1)


def spline_basis(values: Floats, knots: Floats) -> Floats:
    """A natural spline basis, with one column per knot after the first.

    A column's coefficient is the curve's height at that knot, above its height at the first.
    """
    curves = _cardinal_splines(tuple(knots))
    inside = np.clip(values, knots[0], knots[-1])
    slopes = curves(inside, 1)
    return curves(inside) + (values - inside)[:, None] * slopes


def spline_curvatures(knots: Floats) -> Floats:
    """The second derivative of each of that basis's columns, at each knot."""
    return _cardinal_splines(tuple(knots))(knots, 2)


@lru_cache(maxsize=1024)  # every resample, and every chunk of rows, asks for the same knots
def _cardinal_splines(knots: tuple[float, ...]) -> Any:
    """For each knot after the first, the natural spline that is one there and zero at the others."""
    from scipy.interpolate import CubicSpline  # slow to import, and most plans have no spline

    return CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")


def is_continuous(values: Floats) -> bool:
    """Whether a column has enough distinct values to be given a curve."""
    if len(np.unique(values[:_FIRST_ROWS])) > _MOST_DISCRETE_VALUES:
        return True
    return len(np.unique(values)) > _MOST_DISCRETE_VALUES


def knots_by_column(values: Floats, offered: Iterable[int], columns: int) -> dict[int, Floats]:
    """Knots for each offered column of `values` that has enough distinct values for a spline."""
    continuous = [k for k in offered if is_continuous(values[:, k])]
    knots = {k: choose_knots(values[:, k], columns) for k in continuous}
    return {k: points for k, points in knots.items() if len(points) >= FEWEST_KNOTS}


def b_splines(x: Floats, knots: Floats, coef: Floats | None = None, derivative: int = 0) -> Floats:
    """The cubic B-spline basis at `x`, of shape (rows, knots + 2), or its product with the matrix `coef`."""
    from scipy.interpolate import BSpline  # slow to import, and most rules are linear

    if coef is None:
        coef = np.eye(len(knots) + _DEGREE - 1)
    padded_knots = np.pad(knots, _DEGREE, mode="edge")
    curves = BSpline.construct_fast(padded_knots, np.ascontiguousarray(coef, float), _DEGREE)
    inside = np.clip(x, knots[0], knots[-1])
    values = curves(inside, derivative)
    beyond = np.flatnonzero(x != inside)
    slopes = curves(inside[beyond], derivative + 1)
    values[beyond] += (x - inside)[beyond, None] * slopes
    return values
