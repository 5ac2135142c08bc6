"""A matrix of covariates, shared by a cohort and all its folds and resamples."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.arrays import Floats, Ints, row_chunks
from ..numerics.cuts import Cuts
from .cut_points import CutPoints

SITE = "the site"
PREDICTION = "the flexible prediction"

_CHUNK_ROWS = 4096


@dataclass(frozen=True)
class NonlinearTerms:
    """Squares or splines that enter only the treatment-free model. They are worked out when needed, and not kept."""

    names: tuple[str, ...]
    of: Callable[[Floats], Floats]  # their values, from some rows of the covariates


@dataclass(frozen=True)
class Covariates:
    """Some rows of a matrix. A fold's or a resample's are copied only if something needs more than their basis."""

    matrix: Floats
    names: tuple[str, ...]
    nonlinear: NonlinearTerms | None = None
    taken: Ints | None = None  # None: every row
    of_sites: Floats | None = None  # columns of these rows that stand for their sites
    predictions: Floats | None = None  # a stack's predictions, as further columns of these rows
    cut_points: CutPoints | None = None  # of the matrix, shared with every fold and resample

    def __post_init__(self) -> None:
        if self.cut_points is None:
            object.__setattr__(self, "cut_points", CutPoints(self.matrix))

    def cuts(self, columns: Iterable[int], copies: int) -> tuple[Cuts, Ints]:
        """Round cut points on some columns, and the `searched_rows` that they cover."""
        assert self.cut_points is not None
        return self.cut_points.at(self.rows, tuple(columns), copies)

    @property
    def searched_rows(self) -> Ints:
        """The rows that searches for cut points cover: all, unless there are very many."""
        assert self.cut_points is not None
        return self.cut_points.searched_among(self.rows)

    @property
    def all_names(self) -> tuple[str, ...]:
        """The names of the columns, then those of the nonlinear terms and of the added columns."""
        nonlinear = self.nonlinear.names if self.nonlinear else ()
        return self.names + nonlinear + tuple(name for name, block in self.added.items() for _ in block.T)

    @property
    def added(self) -> dict[str, Floats]:
        """The columns that no term of the plan asks for, by what they stand for."""
        blocks = {SITE: self.of_sites, PREDICTION: self.predictions}
        return {name: block for name, block in blocks.items() if block is not None}

    @property
    def n_added(self) -> int:
        """The number of those columns."""
        return sum(block.shape[1] for block in self.added.values())

    @property
    def rows(self) -> Ints:
        """Which rows of `matrix` these are."""
        return np.arange(len(self.matrix)) if self.taken is None else self.taken

    @cached_property
    def values(self) -> Floats:
        """Those rows, without the nonlinear terms."""
        return self.matrix if self.taken is None else self.matrix.take(self.taken, axis=0)

    def chunks(self) -> Iterator[tuple[slice, Floats]]:
        """Slices of the rows, each with its `values`, so that a fold's are never copied whole."""
        n_rows = len(self.matrix if self.taken is None else self.taken)
        for rows in row_chunks(max(n_rows, 1), _CHUNK_ROWS):
            yield rows, self.matrix[rows] if self.taken is None else self.matrix.take(self.taken[rows], axis=0)

    def take(self, rows: Ints) -> "Covariates":
        """Some of these rows. The matrix is not copied."""
        of_sites, predictions = (None if block is None else block[rows] for block in (self.of_sites, self.predictions))
        return replace(self, taken=self.rows[rows], of_sites=of_sites, predictions=predictions)
