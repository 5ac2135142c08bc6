"""Array types, and the matrix operations that every estimator needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

_CHUNK_ROWS = 4096


def weighted_product(left: Floats, weights: Floats, right: Floats) -> Floats:
    """left' diag(weights) right, in chunks so that no copy of a large matrix is made."""
    total = np.zeros((left.shape[1], right.shape[1]))
    for start in range(0, len(weights), _CHUNK_ROWS):
        rows = slice(start, start + _CHUNK_ROWS)
        total += left[rows].T @ (right[rows] * weights[rows, None])
    return total


def indicators(codes: Ints, size: int) -> Floats:
    """One 0/1 row per code value: shape (size, len(codes))."""
    return (codes == np.arange(size)[:, None]).astype(float)


def totals_by(group: Ints, rows: Floats, weights: Floats | None = None) -> Floats:
    """The (weighted) sum of the rows in each group."""
    n = len(group)
    return csc_array((np.ones(n) if weights is None else weights, group, np.arange(n + 1))) @ rows
