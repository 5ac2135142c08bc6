"""Sums over the patients who are at risk at each step of time, with no table of patients by steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.arrays import Floats, Ints


@dataclass(frozen=True)
class RiskSets:
    """Each patient is at risk from step `start` up to, but not at, step `stop`. Strata have risk sets of their own."""

    start: Ints
    stop: Ints
    n_steps: int
    stratum: Ints | int = 0
    n_strata: int = 1

    def totals(self, values: Floats) -> Floats:
        """The sum of one value per patient over each risk set: shape (strata, steps)."""
        return self._from_the_end(self._by_cell(self._stop_cell, values) - self._by_cell(self._start_cell, values))

    def column_totals(self, weights: Floats, columns: Floats) -> Floats:
        """The weighted sum of each column over each risk set: shape (strata, steps, columns)."""
        from scipy.sparse import csc_array  # slow to import

        signed_weights = np.column_stack([weights, -weights]).ravel()
        cells = np.column_stack([self._stop_cell, self._start_cell]).ravel()
        two_per_patient = 2 * np.arange(len(weights) + 1)
        changes = csc_array((signed_weights, cells, two_per_patient), shape=(self._n_cells, len(weights))) @ columns
        return self._from_the_end(changes.reshape(self.n_strata, self.n_steps + 1, -1))

    def leaving(self, values: Floats) -> Floats:
        """The sum over the patients whose last step is each step: shape (strata, steps)."""
        return self._by_cell(self._stop_cell, values)[:, 1:]

    def at_last_step(self, by_step: Floats) -> Floats:
        """Each patient's entry of an array of shape (strata, steps), at their last step."""
        return _after_a_zero(by_step).take(self._stop_cell)

    def while_at_risk(self, by_step: Floats) -> Floats:
        """Each patient's sum of such an array, over the steps at which they are at risk."""
        cumulative = _after_a_zero(by_step).cumsum(axis=1)
        return cumulative.take(self._stop_cell) - cumulative.take(self._start_cell)

    # A cell is one stratum's boundary before or after a step.

    @property
    def _n_cells(self) -> int:
        return self.n_strata * (self.n_steps + 1)

    @cached_property
    def _start_cell(self) -> Ints:
        return self.start + self.stratum * (self.n_steps + 1)

    @cached_property
    def _stop_cell(self) -> Ints:
        return self.stop + self.stratum * (self.n_steps + 1)

    def _by_cell(self, cell: Ints, values: Floats) -> Floats:
        return np.bincount(cell, values, self._n_cells).reshape(self.n_strata, -1).astype(float)

    @staticmethod
    def _from_the_end(changes: Floats) -> Floats:
        """Going back in time, a patient joins the risk set at their stop, and leaves it at their start."""
        return changes[:, :0:-1].cumsum(axis=1)[:, ::-1]


def _after_a_zero(by_step: Floats) -> Floats:
    return np.hstack([np.zeros((len(by_step), 1)), by_step])
