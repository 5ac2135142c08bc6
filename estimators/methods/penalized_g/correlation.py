"""Working correlations between a patient's visits: estimating them, and weighting residuals by them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.errors import DataError
from ...numerics.kernel.jit import compiled

Structure = Literal["independence", "exchangeable", "ar1", "unstructured"]
CODES = {"independence": 0, "exchangeable": 1, "ar1": 2, "unstructured": 3}
MOST_UNSTRUCTURED_VISITS = 12


@dataclass(frozen=True)
class Series:
    """Rows sorted by patient and time."""

    starts: Ints  # each patient's first row, and the end
    step: Ints

    @property
    def sizes(self) -> Ints:
        return np.diff(self.starts)

    @property
    def patient(self) -> Ints:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def gap(self) -> Ints:
        """Since the patient's previous visit; zero at the first."""
        gap = np.diff(self.step, prepend=0)
        gap[self.starts[:-1]] = 0
        return gap

    def attendance(self) -> Ints:
        """Each patient's row at each step, or -1: shape (patients, steps)."""
        if self.step.max() >= MOST_UNSTRUCTURED_VISITS:
            raise DataError(
                f"An unstructured correlation allows {MOST_UNSTRUCTURED_VISITS} visit times, and these data span "
                f"{self.step.max() + 1}. Use `correlation: exchangeable` or `ar1`."
            )
        rows = np.full((len(self.sizes), self.step.max() + 1), -1)
        rows[self.patient, self.step] = np.arange(len(self.step))
        return rows

    def moments(self, structure: Structure, values: Floats) -> Floats:
        """Products of the columns of `values`, averaged within and then across patients.

        The first is for the variance, and the others for each covariance in the structure. Given residuals they
        are numbers; given the design they are the matrices of the same averages as quadratic forms.
        """
        sizes, patient = self.sizes, self.patient
        forms = [_product(values, values, 1 / (sizes[patient] * len(sizes)))]
        if structure == "exchangeable":
            share = (sizes > 1) / np.maximum(sizes * (sizes - 1) * np.sum(sizes > 1), 1)
            totals = np.add.reduceat(values, self.starts[:-1])
            forms.append(_product(totals, totals, share) - _product(values, values, share[patient]))
        elif structure == "ar1":
            later = np.flatnonzero(self.gap == 1)
            pairs = np.bincount(patient[later])
            forms.append(
                _product(values[later], values[later - 1], 1 / (pairs[patient[later]] * np.count_nonzero(pairs)))
            )
        elif structure == "unstructured":
            rows = self.attendance()
            for k, j in zip(*np.tril_indices(rows.shape[1], -1), strict=True):
                both = rows[(rows[:, j] >= 0) & (rows[:, k] >= 0)]
                forms.append(
                    _product(values[both[:, j]], values[both[:, k]], np.full(len(both), 1 / max(len(both), 1)))
                )
        return np.array(forms)

    def estimate(self, structure: Structure, residuals: Floats) -> Floats:
        moments = self.moments(structure, residuals[:, None]).ravel()
        return clip(CODES[structure], moments[1:] / (moments[0] or 1))


def _product(left: Floats, right: Floats, weights: Floats) -> Floats:
    return left.T @ (right * weights[:, None])


@compiled
def clip(code: int, alpha: Floats) -> Floats:
    for k in range(len(alpha)):
        alpha[k] = min(max(alpha[k], 0.0 if code == 1 else -0.99), 0.99)
    return alpha


@compiled
def unstructured_inverse(alpha: Floats, steps: Ints) -> Floats:
    """The inverse correlation of the visits at these steps; NaN if it is not positive definite."""
    size = len(steps)
    matrix = np.eye(size)
    for a in range(size):
        for b in range(a):
            matrix[a, b] = matrix[b, a] = alpha[steps[a] * (steps[a] - 1) // 2 + steps[b]]
    for k in range(size):  # Gauss-Jordan in place, whose pivots are all positive just when the matrix is
        pivot = 1 / matrix[k, k] if matrix[k, k] > 1e-6 else np.nan
        matrix[k, k] = 1.0
        for b in range(size):
            matrix[k, b] *= pivot
        for a in range(size):
            if a != k:
                factor, matrix[a, k] = matrix[a, k], 0.0
                for b in range(size):
                    matrix[a, b] -= factor * matrix[k, b]
    return matrix


@compiled
def weigh(values: Floats, starts: Ints, step: Ints, code: int, alpha: Floats, two_sided: bool) -> Floats:
    """Each patient's weight matrix times their rows.

    Two-sided weights are the inverse correlation. Past-only weights keep just its first factor: each row less its
    prediction from earlier rows, over that error's variance. They never pair a treatment with a later residual.
    """
    if code == 0:
        return values
    width = values.shape[1]
    result, running = np.zeros(values.shape), np.empty(width)
    for patient in range(len(starts) - 1):
        first, stop = starts[patient], starts[patient + 1]
        if code == 3:
            inverse = unstructured_inverse(alpha, step[first:stop])
            for i in range(first, stop):
                for k in range(first, stop):
                    for j in range(width):
                        result[i, j] += inverse[i - first, k - first] * values[k, j]
        elif code == 2:
            for i in range(first, stop):
                before, rho = max(i - 1, first), alpha[0] ** (step[i] - step[i - 1]) if i > first else 0.0
                for j in range(width):
                    result[i, j] = (values[i, j] - rho * values[before, j]) / (1 - rho * rho)
                    result[before, j] -= two_sided * rho * result[i, j]
        else:
            for j in range(width):
                running[j] = 0.0
            for i in range(first, stop if two_sided else first):
                for j in range(width):
                    running[j] += values[i, j]
            for i in range(first, stop):
                count = stop - first if two_sided else i - first
                shrink = alpha[0] / (1 + (count - 1) * alpha[0])
                scale = 1 / (1 - alpha[0] if two_sided else 1 - count * alpha[0] * shrink)
                for j in range(width):
                    result[i, j] = (values[i, j] - shrink * running[j]) * scale
                    running[j] += (not two_sided) * values[i, j]
    return result
