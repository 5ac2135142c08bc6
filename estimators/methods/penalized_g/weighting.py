"""Weighting each patient's rows by a working correlation.

Two-sided weights are the inverse correlation. Past-only weights keep just its first factor: each row less its
prediction from earlier rows, over that error's variance. They never pair a treatment with a later residual.
"""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Floats, Ints
from ...numerics.kernel.jit import compiled
from .correlation import Structure, VisitSeries, unstructured_inverse


@dataclass(frozen=True)
class Weighting:
    """A working correlation, and which of its two weight matrices to use."""

    structure: Structure
    correlation: Floats
    two_sided: bool

    def apply(self, values: Floats, series: VisitSeries) -> Floats:
        """Each patient's weight matrix times their rows of `values`."""
        return self._weigh(values, series, own=1.0)

    def from_earlier(self, values: Floats, series: VisitSeries) -> Floats:
        """The part of past-only weighted values that comes from the patient's earlier rows."""
        assert not self.two_sided
        return self._weigh(values, series, own=0.0)

    def precision(self, series: VisitSeries) -> Floats:
        """What past-only weights multiply each row's own value by."""
        ones = np.ones((len(series.step), 1))
        return (self.apply(ones, series) - self.from_earlier(ones, series))[:, 0]

    def _weigh(self, values: Floats, series: VisitSeries, own: float) -> Floats:
        """The weighted values, with the weight matrix's diagonal multiplied by `own`."""
        values = np.ascontiguousarray(values)
        if self.structure == "exchangeable":
            return _weigh_exchangeable(values, series.starts, self.correlation[0], self.two_sided, own)
        if self.structure == "ar1":
            return _weigh_ar1(values, series.starts, series.step, self.correlation[0], self.two_sided, own)
        if self.structure == "unstructured":
            return _weigh_unstructured(values, series.starts, series.step, self.correlation, self.two_sided, own)
        return values if own else np.zeros(values.shape)


INDEPENDENT = Weighting("independence", np.empty(0), two_sided=False)


@compiled
def _weigh_exchangeable(values: Floats, starts: Ints, correlation: float, two_sided: bool, own: float) -> Floats:
    """Each row less a multiple of the total of the patient's rows: all of them, or the earlier ones."""
    width = values.shape[1]
    result = np.zeros(values.shape)
    total = np.empty(width)
    for patient in range(len(starts) - 1):
        first = starts[patient]
        stop = starts[patient + 1]
        for j in range(width):
            total[j] = 0.0
        if two_sided:
            for i in range(first, stop):
                for j in range(width):
                    total[j] += values[i, j]
        for i in range(first, stop):
            n_in_total = stop - first if two_sided else i - first
            slope = correlation / (1 + (n_in_total - 1) * correlation)
            variance = 1 - correlation if two_sided else 1 - n_in_total * correlation * slope
            precision = 1 / variance
            for j in range(width):
                result[i, j] = (own * values[i, j] - slope * total[j]) * precision
                total[j] += (not two_sided) * values[i, j]
    return result


@compiled
def _weigh_ar1(values: Floats, starts: Ints, step: Ints, correlation: float, two_sided: bool, own: float) -> Floats:
    """Each row less its prediction from the one before; two-sided weights also pass that error back to it."""
    width = values.shape[1]
    result = np.zeros(values.shape)
    for patient in range(len(starts) - 1):
        first = starts[patient]
        for i in range(first, starts[patient + 1]):
            previous = max(i - 1, first)
            rho = correlation ** (step[i] - step[i - 1]) if i > first else 0.0
            for j in range(width):
                result[i, j] = (own * values[i, j] - rho * values[previous, j]) / (1 - rho * rho)
                result[previous, j] -= two_sided * rho * result[i, j]
    return result


@compiled
def _weigh_unstructured(
    values: Floats, starts: Ints, step: Ints, correlation: Floats, two_sided: bool, own: float
) -> Floats:
    """Each row of the inverse correlation times the patient's rows: of all their steps, or of those up to that row."""
    width = values.shape[1]
    result = np.zeros(values.shape)
    for patient in range(len(starts) - 1):
        first = starts[patient]
        stop = starts[patient + 1]
        inverse = unstructured_inverse(correlation, step[first:stop])
        for i in range(first, stop):
            if not two_sided:
                inverse = unstructured_inverse(correlation, step[first : i + 1])
            for k in range(first, first + len(inverse)):
                weight = inverse[i - first, k - first] * (own if k == i else 1.0)
                for j in range(width):
                    result[i, j] += weight * values[k, j]
    return result
