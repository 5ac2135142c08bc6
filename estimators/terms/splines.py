"""Natural cubic splines."""

import numpy as np

from ..arrays import Floats


def choose_knots(values: Floats, columns: int) -> Floats:
    """Knots at evenly spaced quantiles from 5% to 95%; fewer where values are tied."""
    return np.unique(np.quantile(values, np.linspace(0.05, 0.95, columns + 1)))


def spline_basis(values: Floats, knots: Floats) -> Floats:
    """One column per knot after the first; its coefficient is the curve's height there, above the first."""
    from scipy.interpolate import CubicSpline  # slow to import, and most plans have no spline

    curve = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    inside = np.clip(values, knots[0], knots[-1])
    return curve(inside) + (values - inside)[:, None] * curve(inside, 1)


def is_continuous(values: Floats) -> bool:
    return len(np.unique(values[:200])) > 6 or len(np.unique(values)) > 6


def curvature_columns(values: Floats, names: tuple[str, ...]) -> tuple[Floats, tuple[str, ...]]:
    """Columns that, with each continuous covariate itself, span a spline with four knots."""
    columns: list[Floats] = [np.empty((len(values), 0))]
    titles = []
    for column, name in zip(values.T, names, strict=True):
        if is_continuous(column) and len(knots := choose_knots(column, 3)) > 2:
            columns.append(spline_basis(column, knots)[:, :-1])
            titles += [f"spline({name})[{k}]" for k in range(1, len(knots) - 1)]
    return np.hstack(columns), tuple(titles)
