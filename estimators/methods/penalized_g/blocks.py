"""Sums over the rows, from which the paper's algorithm gets its equations at any correlation.

The two-sided system [M, b] of `differences.py` is a weighted sum of blocks that are stored in one pass, and the
moments of the residuals are quadratic forms in the coefficients. So no step of the algorithm looks at a row.
"""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.errors import DataError
from ...numerics.kernel.jit import compiled
from .correlation import AR1, EXCHANGEABLE, STRUCTURE_CODES, Structure, VisitSeries, unstructured_inverse

_MOST_BLOCK_VALUES = 2 * 10**7
_PATTERN_BITS = 62  # a pattern of attendance is an integer with one bit per step


class Blocks(NamedTuple):
    """The stored sums of one data set."""

    structure: int  # one of `STRUCTURE_CODES`
    products: Floats  # (blocks, coefficients * (coefficients + 1))
    keys: Ints  # what weights each block: a number of visits, a gap, or a pattern of attendance
    forms: Floats  # of the variance, then the covariances: (forms, coefficients + 1, coefficients + 1)
    n_patients: int


def store_blocks(series: VisitSeries, structure: Structure, instruments: Floats, regressors: Floats) -> Blocks:
    """The blocks of all the sorted rows. The last column of `regressors` is the outcome."""
    if structure == "exchangeable":
        keys, products = _by_number_of_visits(series, instruments, regressors)
    elif structure == "ar1":
        keys, products = _by_gap(series, instruments, regressors)
    elif structure == "unstructured":
        keys, products = _by_pattern(series, instruments, regressors)
    else:
        keys = np.empty(0, np.int64)
        products = [instruments.T @ regressors]
    return Blocks(
        structure=STRUCTURE_CODES[structure],
        products=np.array(products).reshape(len(products), -1),
        keys=np.array(keys, np.int64),
        forms=series.moments(structure, regressors),
        n_patients=series.n_patients,
    )


def _by_number_of_visits(series: VisitSeries, instruments: Floats, regressors: Floats) -> tuple[Ints, list[Floats]]:
    """The rows' own products, then for each number of visits the products of those patients' totals."""
    sizes = series.sizes
    instrument_totals = np.add.reduceat(instruments, series.starts[:-1])
    regressor_totals = np.add.reduceat(regressors, series.starts[:-1])
    keys = np.unique(sizes)
    products: list[Floats] = [instruments.T @ regressors]
    for size in keys:
        products.append(instrument_totals[sizes == size].T @ regressor_totals[sizes == size])
    return keys, products


def _by_gap(series: VisitSeries, instruments: Floats, regressors: Floats) -> tuple[Ints, list[Floats]]:
    """The rows' own products, then for each gap those of consecutive visits: with themselves, and with each other."""
    gaps = series.gap
    keys = np.unique(gaps[gaps > 0])
    products: list[Floats] = [instruments.T @ regressors]
    for gap in keys:
        later = np.flatnonzero(gaps == gap)
        earlier = later - 1
        products.append(instruments[later].T @ regressors[later] + instruments[earlier].T @ regressors[earlier])
        products.append(instruments[later].T @ regressors[earlier] + instruments[earlier].T @ regressors[later])
    return keys, products


def _by_pattern(series: VisitSeries, instruments: Floats, regressors: Floats) -> tuple[Ints, list[Floats]]:
    """For each pattern of attendance, the products of every two of its steps."""
    rows = series.attendance()
    patterns = (rows >= 0) @ 2 ** np.arange(rows.shape[1])
    keys = np.unique(patterns)
    products = []
    for pattern in keys:
        attended = [at_step for at_step in rows[patterns == pattern].T if at_step[0] >= 0]
        products += [instruments[one].T @ regressors[other] for one in attended for other in attended]
        if len(products) * products[0].size > _MOST_BLOCK_VALUES:
            raise DataError("Patterns of attendance are too many for this correlation. Use `exchangeable`.")
    return keys, products


@compiled
def fill_block_weights(structure: int, keys: Ints, correlation: Floats, weights: Floats) -> None:
    """Overwrite `weights` with each block's entry of the inverse correlation."""
    weights[0] = 1 / (1 - correlation[0]) if structure == EXCHANGEABLE else 1.0
    block = 0
    for k, key in enumerate(keys):
        if structure == EXCHANGEABLE:
            weights[1 + k] = -correlation[0] / (1 + (key - 1) * correlation[0]) * weights[0]
        elif structure == AR1:
            rho = correlation[0] ** key
            weights[1 + 2 * k] = rho * rho / (1 - rho * rho)
            weights[2 + 2 * k] = -rho / (1 - rho * rho)
        else:
            steps = np.array([step for step in range(_PATTERN_BITS) if key >> step & 1])
            for value in unstructured_inverse(correlation, steps).flat:
                weights[block] = value
                block += 1
