"""Cubic splines: natural ones for terms and nuisance models, and B-splines for additive blips."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from ..core.arrays import Floats


def choose_knots(values: Floats, columns: int) -> Floats:
    """Knots at evenly spaced quantiles from 5% to 95%; fewer where values are tied."""
    return np.unique(np.quantile(values, np.linspace(0.05, 0.95, columns + 1)))


def spline_basis(values: Floats, knots: Floats) -> Floats:
    """One column per knot after the first; its coefficient is the curve's height there, above the first."""
    curve = _cardinal_splines(tuple(knots))
    inside = np.clip(values, knots[0], knots[-1])
    return curve(inside) + (values - inside)[:, None] * curve(inside, 1)


@lru_cache(maxsize=1024)  # every resample, and every run of rows, asks for the same knots
def _cardinal_splines(knots: tuple[float, ...]) -> Any:
    from scipy.interpolate import CubicSpline  # slow to import, and most plans have no spline

    return CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")


def is_continuous(values: Floats) -> bool:
    return len(np.unique(values[:200])) > 6 or len(np.unique(values)) > 6


def knots_by_column(values: Floats, offered: Iterable[int], columns: int) -> dict[int, Floats]:
    """For those of the offered covariates that have enough distinct values to bend."""
    knots = {k: choose_knots(values[:, k], columns) for k in offered if is_continuous(values[:, k])}
    return {k: points for k, points in knots.items() if len(points) > 2}


def b_splines(x: Floats, knots: Floats, coef: Floats | None = None, derivative: int = 0) -> Floats:
    """The basis, or its product with `coef`."""
    from scipy.interpolate import BSpline  # slow to import, and most rules are linear

    curves = BSpline.construct_fast(
        np.pad(knots, 3, mode="edge"), np.eye(len(knots) + 2) if coef is None else np.ascontiguousarray(coef, float), 3
    )
    inside = np.clip(x, knots[0], knots[-1])
    values, beyond = curves(inside, derivative), np.flatnonzero(x != inside)
    values[beyond] += (x - inside)[beyond, None] * curves(inside[beyond], derivative + 1)
    return values
