"""Rounding a regression's coefficients so that its predictions move little and no one patient shows.

Rounded one by one, the coefficients of a year and of an intercept would ruin the predictions. So the last is rounded
first, and the earlier ones make up for its error as far as their columns can (Babai 1986). Each step can then be tied
to the standard error of what its column adds to the earlier ones.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..core.arrays import Flags, Floats, Ints, totals_by
from ..core.rounding import HANDFUL, on_grid, step_in_errors

_ALIASED = 1e-11  # a ridge, as a share of each column's sum of squares
_ALL_BUT_ONE = 1.25  # patients: one of them then carries nine tenths of a column
_COVARIANCE_STEP = 0.05  # of a standard error
_COVARIANCE_STEP_OF_ONE = 0.3  # the same, in a column that one patient carries

Chunks = Callable[[], Iterable[tuple[Floats, Ints]]]  # some patients' rows of a design, and whose each row is


@dataclass(frozen=True)
class Lattice:
    """The columns of a design, each as what it adds to the earlier ones."""

    root: Floats  # the upper triangle R of the design's QR factorisation
    patients: Floats  # the effective number who carry each column of Q: for a rare indicator, those who have it
    is_thin: Flags  # whether a column is there to fit under a handful of patients

    @classmethod
    def of(cls, chunks: Chunks) -> Self:
        """From two passes over the design. A patient's rows must be in one chunk."""
        gram = np.sum([rows.T @ rows for rows, _ in chunks()], axis=0)
        size = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        root = np.linalg.cholesky(gram / np.outer(size, size) + _ALIASED * np.eye(len(size))).T * size
        inverse = np.linalg.inv(root)
        squares = np.zeros(len(size))
        seen = [np.empty(0)] * len(size)
        for rows, patient in chunks():
            squares += (totals_by(patient, (rows @ inverse) ** 2) ** 2).sum(axis=0)
            seen = [old if len(old) > HANDFUL else np.union1d(old, new) for old, new in zip(seen, rows.T, strict=True)]
        patients = 1 / np.maximum(squares, 1e-12)
        # A few patients carry much of any skewed measurement, which says no more about them than about the rest.
        has_few_values = np.array([len(values) <= HANDFUL for values in seen])
        is_thin = patients < np.where(has_few_values, HANDFUL - 0.5, _ALL_BUT_ONE)
        return cls(root, patients, is_thin)

    def last(self, n_columns: int) -> Self:
        """The last columns, given that the others are fitted afresh."""
        kept = slice(len(self.root) - n_columns, None)
        return type(self)(self.root[kept, kept], self.patients[kept], self.is_thin[kept])

    def without_thin(self, coef: Floats) -> Floats:
        """The nearest coefficients, or columns of them, that leave out the thin columns."""
        return self._backwards(coef, lambda _, values: values)

    def rounded(self, coef: Floats, noise: Floats | float, most_patients: float = np.inf) -> Floats:
        """The coefficients on a grid. `noise` is the residual SD; no column counts as over `most_patients`."""
        in_errors = np.minimum(step_in_errors(np.minimum(self.patients, most_patients)), 1)
        steps = noise * in_errors / self.root.diagonal()
        return self._backwards(coef, lambda k, values: on_grid(values, steps[k]))

    def noise(self, covariance: Floats) -> Floats:
        """The residual SD that a covariance of the coefficients implies for each column, or else for most."""
        variances = np.einsum("ij,ij->i", self.root @ covariance, self.root).clip(0)
        return np.sqrt(np.maximum(variances, np.median(variances)))

    def rounded_covariance(self, covariance: Floats) -> Floats:
        """A covariance of the coefficients, from a square root whose columns are rounded as coefficients are."""
        values, vectors = np.linalg.eigh(self.root @ covariance @ self.root.T)
        factor = np.linalg.solve(self.root, vectors * np.sqrt(values.clip(0)) @ vectors.T)
        in_errors = np.maximum(_COVARIANCE_STEP_OF_ONE / self.patients, _COVARIANCE_STEP)
        steps = np.maximum.outer(in_errors, in_errors) * (self.noise(covariance) / self.root.diagonal())[:, None]
        factor = self._backwards(factor, lambda k, values: on_grid(values, steps[k]))
        return factor @ factor.T

    def _backwards(self, coef: Floats, settle: Callable[[int, Floats], Floats]) -> Floats:
        settled = np.array(coef, float)
        for k in reversed(range(len(coef))):
            later = slice(k + 1, None)
            wanted = coef[k] + self.root[k, later] @ (coef[later] - settled[later]) / self.root[k, k]
            settled[k] = 0 if self.is_thin[k] else settle(k, wanted)
        return settled
