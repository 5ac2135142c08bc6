"""Squares or splines of continuous covariates, which let the treatment-free model be nonlinear in them."""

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

_SPLINE_DF = 3  # of four knots


def add_nonlinear_terms(covariates: Covariates, encoding: Encoding, baseline: Baseline) -> Covariates:
    """The covariates with the nonlinear terms that `baseline` asks for."""
    if baseline == "squares":
        return with_squares(covariates, _plain_columns(encoding))
    if baseline == "splines":
        return with_splines(covariates, _plain_columns(encoding))
    return covariates


def _plain_columns(encoding: Encoding) -> list[int]:
    """The positions of the main effects whose covariate the plan has not given a power or a spline of its own."""
    already_nonlinear = set()
    for column in encoding.columns:
        if any(part.knots or part.expression[0] == "^" for part in column.parts):
            already_nonlinear.update(column.sources)
    return [
        position
        for position, column in enumerate(encoding.columns)
        if len(column.parts) == 1 and already_nonlinear.isdisjoint(column.sources)
    ]


def with_squares(covariates: Covariates, offered: Iterable[int]) -> Covariates:
    """The covariates with the centred square of each offered column that is continuous."""
    used = np.array([k for k in offered if is_continuous(covariates.values[:, k])], int)
    centre = covariates.values.mean(axis=0)[used]  # a square far from zero would be aliased with the covariate
    names = tuple(f"{covariates.names[k]}^2" for k in used)
    terms = NonlinearTerms(names, partial(_squares, used, centre))
    return replace(covariates, nonlinear=terms if names else None)


def with_splines(covariates: Covariates, offered: Iterable[int]) -> Covariates:
    """The covariates with columns that, beside each offered continuous column itself, span a natural spline."""
    knots = knots_by_column(covariates.values, offered, _SPLINE_DF)
    names = tuple(f"spline({covariates.names[k]})[{j}]" for k in knots for j in range(1, len(knots[k]) - 1))
    terms = NonlinearTerms(names, partial(_spline_columns, knots))
    return replace(covariates, nonlinear=terms if names else None)


def _squares(used: Ints, centre: Floats, values: Floats) -> Floats:
    return (values.take(used, axis=1) - centre) ** 2


def _spline_columns(knots: dict[int, Floats], values: Floats) -> Floats:
    """Each column's spline basis less its last function, whose place the column itself takes."""
    return np.hstack([spline_basis(values[:, k], points)[:, :-1] for k, points in knots.items()])
