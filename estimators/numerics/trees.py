"""Sums of regression trees, held as plain arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from .kernel.jit import compiled


class Nodes(NamedTuple):
    """The nodes of some trees, in one list. A leaf is its own child."""

    column: Ints  # that each node splits on
    threshold: Floats
    children: Ints  # (nodes, 2): at most the threshold, and above it
    value: Floats

    @property
    def is_split(self) -> Flags:
        """Which nodes are not leaves."""
        return self.children[:, 0] != np.arange(len(self.value))

    def total(self, z: Floats, roots: Ints) -> Floats:
        """Each row's sum over the trees that have these roots."""
        # Copies: numba compiles read-only and strided arrays as other types.
        roots, column, children = (np.array(part, np.int64, order="C") for part in (roots, self.column, self.children))
        z, threshold, value = (np.array(part, float, order="C") for part in (z, self.threshold, self.value))
        return _total(roots, column, children, z, threshold, value)


def as_bands(values: Floats, splits: Sequence[Floats]) -> Floats:
    """How many of its column's splits each value is above. A tree on these can split nowhere else."""
    bands = np.empty_like(values)
    for column, points in enumerate(splits):
        bands[:, column] = points.searchsorted(values[:, column])
    return bands


@compiled
def _total(roots: Ints, column: Ints, children: Ints, z: Floats, threshold: Floats, value: Floats) -> Floats:
    total = np.zeros(len(z))
    for root in roots:
        for i in range(len(z)):
            node = root
            while children[node, 0] != node:
                node = children[node, 1 if z[i, column[node]] > threshold[node] else 0]
            total[i] += value[node]
    return total
