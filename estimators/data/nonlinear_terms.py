"""Extra columns for the treatment-free model, so that it can bend with continuous covariates."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from ..core.arrays import Floats, Ints
from ..numerics.splines import is_continuous, knots_by_column, spline_basis
from ..terms import Encoding
from .covariates import Covariates, NonlinearTerms

Baseline = Literal["linear", "squares", "splines"]


def add_nonlinear_terms(covariates: Covariates, encoding: Encoding, baseline: Baseline) -> Covariates:
    """A covariate that the plan already bends, by a power or a spline, is left as the plan has it."""
    if baseline == "linear":
        return covariates
    columns = encoding.columns
    bent = {name for c in columns if any(p.knots or p.expression[0] == "^" for p in c.parts) for name in c.sources}
    plain = (k for k, column in enumerate(columns) if len(column.parts) == 1 and not bent.intersection(column.sources))
    return (with_splines if baseline == "splines" else with_squares)(covariates, plain)


def with_squares(covariates: Covariates, offered: Iterable[int]) -> Covariates:
    used = np.array([k for k in offered if is_continuous(covariates.values[:, k])], int)
    centre = covariates.values.mean(axis=0)[used]  # a square far from zero would be aliased with the covariate
    names = tuple(f"{covariates.names[k]}^2" for k in used)
    return replace(covariates, nonlinear=NonlinearTerms(names, partial(_squares, used, centre)) if names else None)


def with_splines(covariates: Covariates, offered: Iterable[int]) -> Covariates:
    """Columns that, with each continuous covariate itself, span a spline with four knots."""
    knots = knots_by_column(covariates.values, offered, 3)
    names = tuple(f"spline({covariates.names[k]})[{j}]" for k in knots for j in range(1, len(knots[k]) - 1))
    return replace(covariates, nonlinear=NonlinearTerms(names, partial(_bends, knots)) if names else None)


def _squares(used: Ints, centre: Floats, values: Floats) -> Floats:
    return (values.take(used, axis=1) - centre) ** 2


def _bends(knots: dict[int, Floats], values: Floats) -> Floats:
    return np.hstack([spline_basis(values[:, k], points)[:, :-1] for k, points in knots.items()])
