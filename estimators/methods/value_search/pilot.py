"""The kernel pilot: a Nadaraya-Watson smooth within an arm, over continuous and categorical covariates.

It averages over at most 1,000 anchor rows, so its cost is linear in the number of patients.
"""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Flags, Floats, Ints

_MULTIPLES = 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 4  # of the usual bandwidth
_MOST_ANCHORS = 1000
_CHUNK_ROWS = 500


def kernel_smooth(
    z: Floats, categorical: Flags, values: Floats, members: Ints, multiple: float | None
) -> tuple[Floats, float]:
    """Every row's prediction from the `values` of the `members`, and the multiple of the usual bandwidth.

    The members must be in random order. If no multiple is given, it is chosen by leave-one-out error.
    """
    anchors = members[:_MOST_ANCHORS]
    kernel = _Kernel(z, categorical, values, anchors)
    if multiple is None:
        multiple = kernel.best_multiple()
    # A member that is no anchor still counts for itself, as one among all the members.
    own_log_weight = np.full(len(z), -np.inf)
    own_log_weight[members[_MOST_ANCHORS:]] = np.log(len(anchors) / len(members))
    predictions = []
    for rows in np.array_split(np.arange(len(z)), len(z) // _CHUNK_ROWS + 1):
        log_weights = kernel.log_weights(kernel.distances(rows), multiple)
        predictions.append(kernel.average(rows, log_weights, own_log_weight[rows]))
    return np.concatenate(predictions), multiple


class _Distances(NamedTuple):
    """How far some rows are from the anchors: shape (rows, anchors)."""

    squared: Floats  # in the continuous covariates
    mismatches: Floats  # the number of categorical covariates that differ


class _Kernel:
    """A Gaussian kernel in the continuous covariates, times a constant factor for each categorical mismatch."""

    def __init__(self, z: Floats, categorical: Flags, values: Floats, anchors: Ints) -> None:
        self.values = values
        self.anchors = anchors
        self.continuous = z[:, ~categorical] * np.sqrt(1 - 1 / len(z))  # in SDs with divisor n - 1
        self.signs = np.sign(z[:, categorical])  # a centred indicator's sign tells its level
        self.usual_bandwidth = len(anchors) ** (-1 / (4 + self.continuous.shape[1]))

    def distances(self, rows: Ints) -> _Distances:
        """The distances from some rows to every anchor."""
        left = self.continuous[rows]
        right = self.continuous[self.anchors]
        squared = (left**2).sum(axis=1)[:, None] + (right**2).sum(axis=1) - 2 * left @ right.T
        mismatches = (self.signs.shape[1] - self.signs[rows] @ self.signs[self.anchors].T) / 2
        return _Distances(squared, mismatches)

    def log_weights(self, distances: _Distances, multiple: float) -> Floats:
        """The logarithm of the kernel, at a multiple of the usual bandwidth."""
        variance = (multiple * self.usual_bandwidth) ** 2
        return distances.mismatches * np.log(min(1, variance)) - distances.squared / (2 * variance)

    def average(self, rows: Ints, log_weights: Floats, own_log_weight: Floats) -> Floats:
        """For each row, the weighted mean of the anchors' values and its own."""
        largest = np.maximum(log_weights.max(axis=1), own_log_weight)  # taken out, so that not all underflow
        weights = np.exp(log_weights - largest[:, None])
        own_weight = np.exp(own_log_weight - largest)
        total = weights @ self.values[self.anchors] + own_weight * self.values[rows]
        return total / (weights.sum(axis=1) + own_weight)

    def best_multiple(self) -> float:
        """The multiple of the bandwidth with the least leave-one-out squared error among the anchors."""
        anchors = self.anchors
        distances = self.distances(anchors)
        np.fill_diagonal(distances.squared, np.inf)
        no_own_weight = np.full(len(anchors), -np.inf)
        errors = []
        for multiple in _MULTIPLES:
            predictions = self.average(anchors, self.log_weights(distances, multiple), no_own_weight)
            errors.append(((self.values[anchors] - predictions) ** 2).sum())
        return _MULTIPLES[int(np.argmin(errors))]
