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
    two_sided: bool  # unstructured weights always are

    def apply(self, values: Floats, series: VisitSeries) -> Floats:
        """Each patient's weight matrix times their rows of `values`."""
        values = np.ascontiguousarray(values)
        if self.structure == "exchangeable":
            return _weigh_exchangeable(values, series.starts, self.correlation[0], self.two_sided)
        if self.structure == "ar1":
            return _weigh_ar1(values, series.starts, series.step, self.correlation[0], self.two_sided)
        if self.structure == "unstructured":
            return _weigh_unstructured(values, series.starts, series.step, self.correlation)
        return values


INDEPENDENT = Weighting("independence", np.empty(0), two_sided=False)


@compiled
def _weigh_exchangeable(values: Floats, starts: Ints, correlation: float, two_sided: bool) -> Floats:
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
                result[i, j] = (values[i, j] - slope * total[j]) * precision
                total[j] += (not two_sided) * values[i, j]
    return result


@compiled
def _weigh_ar1(values: Floats, starts: Ints, step: Ints, correlation: float, two_sided: bool) -> Floats:
    """Each row less its prediction from the one before; two-sided weights also pass that error back to it."""
    width = values.shape[1]
    result = np.zeros(values.shape)
    for patient in range(len(starts) - 1):
        first = starts[patient]
        for i in range(first, starts[patient + 1]):
            previous = max(i - 1, first)
            rho = correlation ** (step[i] - step[i - 1]) if i > first else 0.0
            for j in range(width):
                result[i, j] = (values[i, j] - rho * values[previous, j]) / (1 - rho * rho)
                result[previous, j] -= two_sided * rho * result[i, j]
    return result


@compiled
def _weigh_unstructured(values: Floats, starts: Ints, step: Ints, correlation: Floats) -> Floats:
    """Each patient's rows times the inverse correlation of the steps at which they came."""
    width = values.shape[1]
    result = np.zeros(values.shape)
    for patient in range(len(starts) - 1):
        first = starts[patient]
        stop = starts[patient + 1]
        inverse = unstructured_inverse(correlation, step[first:stop])
        for i in range(first, stop):
            for k in range(first, stop):
                for j in range(width):
                    result[i, j] += inverse[i - first, k - first] * values[k, j]
    return result
