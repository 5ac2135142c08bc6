"""Round cut points on a cohort's covariates. They owe nothing to the outcome, and serve every fold and resample."""

from functools import cached_property

import numpy as np

from ..core.arrays import Floats, Ints, column_sd
from ..numerics.cuts import Cuts, round_points

_MOST_ROWS = 100_000  # that are searched; more would place a threshold no better


class CutPoints:
    """The cut points of one matrix."""

    def __init__(self, matrix: Floats) -> None:
        self._matrix = matrix
        self._by_columns: dict[tuple[int, ...], Cuts] = {}

    def at(self, rows: Ints, columns: tuple[int, ...], copies: int) -> tuple[Cuts, Ints]:
        """The cuts on some columns, for those of the rows that are searched; and where those are among the rows."""
        searched, position = self._searched
        if columns not in self._by_columns:
            self._by_columns[columns] = Cuts.of(searched, columns, round_points, copies)
        members = self.searched_among(rows)
        return self._by_columns[columns].at_rows(position[rows[members]]), members

    def searched_among(self, rows: Ints) -> Ints:
        """Where the searched rows are among these rows of the matrix."""
        return np.flatnonzero(self._searched[1][rows] >= 0)

    @cached_property
    def _searched(self) -> tuple[Floats, Ints]:
        """The rows that are searched, and each row's position among them, or -1."""
        matrix = self._matrix
        if len(matrix) <= _MOST_ROWS:
            return matrix, np.arange(len(matrix))
        # Evenly spaced along an arbitrary direction, so that neither the rows' order nor their units matter.
        sd = column_sd(matrix)
        direction = np.sin(1 + np.sqrt(2) * np.arange(len(sd))) / np.where(sd > 0, sd, np.inf)
        rows = np.sort(np.argsort(matrix @ direction)[np.arange(_MOST_ROWS) * len(matrix) // _MOST_ROWS])
        position = np.full(len(matrix), -1)
        position[rows] = np.arange(_MOST_ROWS)
        return matrix[rows], position
