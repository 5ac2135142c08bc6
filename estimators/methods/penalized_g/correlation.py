"""Working correlations between a patient's visits: their estimation from residuals, and the weights that they give.

A correlation's parameters are an array: empty under independence, one number if exchangeable or AR(1), and
the lower triangle by rows if unstructured.

Two-sided weights are the inverse correlation. Past-only weights keep just its first factor: each row less its
prediction from earlier rows, over that error's variance. They never pair a treatment with a later residual.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.errors import DataError
from ...numerics.kernel.jit import compiled

Structure = Literal["independence", "exchangeable", "ar1", "unstructured"]

# Compiled loops take a structure as an integer.
INDEPENDENCE = 0
EXCHANGEABLE = 1
AR1 = 2
UNSTRUCTURED = 3
STRUCTURE_CODES = {"independence": INDEPENDENCE, "exchangeable": EXCHANGEABLE, "ar1": AR1, "unstructured": UNSTRUCTURED}

MOST_UNSTRUCTURED_VISITS = 12
_LARGEST_CORRELATION = 0.99
_SMALLEST_PIVOT = 1e-6  # of a matrix that counts as positive definite


@dataclass(frozen=True)
class VisitSeries:
    """Each patient's visits, in rows that are sorted by patient and time."""

    starts: Ints  # each patient's first row, then the number of rows
    step: Ints  # each row's time since the patient's first visit, in whole steps

    @property
    def n_patients(self) -> int:
        """The number of patients."""
        return len(self.starts) - 1

    @property
    def sizes(self) -> Ints:
        """Each patient's number of visits."""
        return np.diff(self.starts)

    @property
    def patient(self) -> Ints:
        """Each row's patient."""
        return np.repeat(np.arange(self.n_patients), self.sizes)

    @property
    def gap(self) -> Ints:
        """Each row's steps since the patient's previous visit; zero at the first."""
        gap = np.diff(self.step, prepend=0)
        gap[self.starts[:-1]] = 0
        return gap

    def attendance(self) -> Ints:
        """Each patient's row at each step, or -1: shape (patients, steps)."""
        n_steps = self.step.max() + 1
        if n_steps > MOST_UNSTRUCTURED_VISITS:
            raise DataError(
                f"An unstructured correlation allows {MOST_UNSTRUCTURED_VISITS} visit times, and these data span "
                f"{n_steps}. Use `correlation: exchangeable` or `ar1`."
            )
        rows = np.full((self.n_patients, n_steps), -1)
        rows[self.patient, self.step] = np.arange(len(self.step))
        return rows

    def moments(self, structure: Structure, values: Floats) -> Floats:
        """Products of the columns of `values`, averaged within and then across patients.

        The first is for the variance, and the others for each covariance in the structure. Given residuals they
        are numbers; given the design they are the matrices of the same averages as quadratic forms.
        """
        row_share = 1 / (self.sizes[self.patient] * self.n_patients)
        moments = [_product(values, values, row_share)]
        if structure == "exchangeable":
            moments.append(self._over_all_pairs(values))
        elif structure == "ar1":
            moments.append(self._over_adjacent_pairs(values))
        elif structure == "unstructured":
            moments += self._by_pair_of_steps(values)
        return np.array(moments)

    def estimate_correlation(self, structure: Structure, residuals: Floats) -> Floats:
        """The structure's parameters, by the method of moments."""
        moments = self.moments(structure, residuals[:, None]).ravel()
        variance = moments[0] if moments[0] != 0 else 1  # a perfect fit has no correlation
        return clip_correlation(STRUCTURE_CODES[structure], moments[1:] / variance)

    def _over_all_pairs(self, values: Floats) -> Floats:
        """The mean product of two different visits, among the patients who have two."""
        sizes = self.sizes
        has_pairs = sizes > 1
        pair_share = has_pairs / np.maximum(sizes * (sizes - 1) * has_pairs.sum(), 1)
        totals = np.add.reduceat(values, self.starts[:-1])
        return _product(totals, totals, pair_share) - _product(values, values, pair_share[self.patient])

    def _over_adjacent_pairs(self, values: Floats) -> Floats:
        """The mean product of two visits one step apart, among the patients who have such a pair."""
        later = np.flatnonzero(self.gap == 1)
        patient = self.patient[later]
        n_pairs = np.bincount(patient)
        pair_share = 1 / (n_pairs[patient] * np.count_nonzero(n_pairs))
        return _product(values[later], values[later - 1], pair_share)

    def _by_pair_of_steps(self, values: Floats) -> list[Floats]:
        """For each two steps, the mean product among the patients who came at both."""
        rows = self.attendance()
        moments = []
        for later, earlier in zip(*np.tril_indices(rows.shape[1], -1), strict=True):
            both = rows[(rows[:, earlier] >= 0) & (rows[:, later] >= 0)]
            share = np.full(len(both), 1 / max(len(both), 1))
            moments.append(_product(values[both[:, earlier]], values[both[:, later]], share))
        return moments


def _product(left: Floats, right: Floats, weights: Floats) -> Floats:
    return left.T @ (right * weights[:, None])


@compiled
def clip_correlation(structure: int, correlation: Floats) -> Floats:
    """Overwrite the parameters with the nearest allowed values. An exchangeable one may not be negative."""
    least = 0.0 if structure == EXCHANGEABLE else -_LARGEST_CORRELATION
    for k in range(len(correlation)):
        correlation[k] = min(max(correlation[k], least), _LARGEST_CORRELATION)
    return correlation


@compiled
def unstructured_inverse(correlation: Floats, steps: Ints) -> Floats:
    """The inverse correlation of the visits at these steps; NaN if it is not positive definite."""
    size = len(steps)
    matrix = np.eye(size)
    for i in range(size):
        for j in range(i):
            in_triangle = steps[i] * (steps[i] - 1) // 2 + steps[j]
            matrix[i, j] = correlation[in_triangle]
            matrix[j, i] = correlation[in_triangle]
    for k in range(size):  # Gauss-Jordan in place, whose pivots are all positive just when the matrix is
        reciprocal = 1 / matrix[k, k] if matrix[k, k] > _SMALLEST_PIVOT else np.nan
        matrix[k, k] = 1.0
        for j in range(size):
            matrix[k, j] *= reciprocal
        for i in range(size):
            if i != k:
                factor = matrix[i, k]
                matrix[i, k] = 0.0
                for j in range(size):
                    matrix[i, j] -= factor * matrix[k, j]
    return matrix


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
