"""Nadaraya-Watson regression, over continuous and categorical covariates."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Flags, Floats, Ints, row_chunks

_MULTIPLES = 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 4  # of the usual bandwidth
_MOST_ANCHORS = 1000


def kernel_smooth(z: Floats, categorical: Flags, values: Floats, members: Ints) -> tuple[Floats, float]:
    """Every row's prediction from the `values` of the `members`, and the multiple of the usual bandwidth.

    The members must be in random order. Only the first 1,000 are averaged over, so the cost is linear in the rows.
    The multiple is chosen by leave-one-out error.
    """
    z = z * np.sqrt(1 - 1 / len(z))  # in SDs with divisor n - 1
    anchors = members[:_MOST_ANCHORS]
    regression = KernelRegression(z[anchors], categorical, values[anchors], np.ones(len(anchors)))
    multiple = regression.best_multiple(anchors)
    # A member that is no anchor still counts for itself, as one among all the members.
    own_log_weight = np.full(len(z), -np.inf)
    own_log_weight[members[_MOST_ANCHORS:]] = np.log(len(anchors) / len(members))
    return regression.predict(z, multiple, (values, own_log_weight)), multiple


class _Distances(NamedTuple):
    """How far some rows are from the anchors: shape (rows, anchors)."""

    squared: Floats  # in the continuous covariates
    mismatches: Floats  # the number of categorical covariates that differ


class KernelRegression:
    """A Gaussian kernel in the continuous covariates, times a constant factor for each categorical mismatch."""

    def __init__(self, anchors: Floats, categorical: Flags, values: Floats, weights: Floats) -> None:
        """`anchors` holds the standardised covariates of the rows whose `values` are averaged."""
        self._anchors = anchors
        self._categorical = categorical
        self._values = values
        self._weights = weights
        self._usual_bandwidth = len(anchors) ** (-1 / (4 + np.count_nonzero(~categorical)))

    def predict(self, z: Floats, multiple: float, own: tuple[Floats, Floats] | None = None) -> Floats:
        """The mean value near each row. `own` holds a further value for each row, and its log weight."""
        own_values, own_log_weight = own or (np.zeros(len(z)), np.full(len(z), -np.inf))
        return np.concatenate([
            self._average(self._distances(z[rows]), multiple, own_values[rows], own_log_weight[rows])
            for rows in row_chunks(len(z))
        ])  # fmt: skip

    def best_multiple(self, unit: Ints) -> float:
        """The multiple of the bandwidth with the least squared error, when each anchor's own unit is left out."""
        if np.ptp(unit) == 0:
            return _MULTIPLES[0]
        errors = np.zeros(len(_MULTIPLES))
        for rows in row_chunks(len(unit)):
            distances = self._distances(self._anchors[rows])
            distances.squared[unit[rows, None] == unit] = np.inf
            for k, multiple in enumerate(_MULTIPLES):
                errors[k] += self._weights[rows] @ (self._values[rows] - self._average(distances, multiple)) ** 2
        return _MULTIPLES[int(np.argmin(errors))]

    def _distances(self, z: Floats) -> _Distances:
        left, right = (each[:, ~self._categorical] for each in (z, self._anchors))
        squared = (left**2).sum(axis=1)[:, None] + (right**2).sum(axis=1) - 2 * left @ right.T
        # A centred indicator's sign tells its level.
        left, right = (np.sign(each[:, self._categorical]) for each in (z, self._anchors))
        return _Distances(squared, (left.shape[1] - left @ right.T) / 2)

    def _average(
        self,
        distances: _Distances,
        multiple: float,
        own_values: Floats | float = 0.0,
        own_log_weight: Floats | float = -np.inf,
    ) -> Floats:
        variance = (multiple * self._usual_bandwidth) ** 2
        log_weights = distances.mismatches * np.log(min(1, variance)) - distances.squared / (2 * variance)
        largest = np.maximum(log_weights.max(axis=1), own_log_weight)  # taken out, so that not all underflow
        kernel = np.exp(log_weights - largest[:, None])
        own_weight = np.exp(own_log_weight - largest)
        total = kernel @ (self._weights * self._values) + own_weight * own_values
        return total / (kernel @ self._weights + own_weight)
