"""The rows to be analysed, still as a table, and the cohort flow that led to them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core.notes import Result
from ..core.steps import Record, Ref
from ..spec.disclosure import Disclosure
from ..terms import Columns
from ..terms.regions import CountedRegion


@dataclass(frozen=True)
class Exclusion(Record):
    """One reason for leaving rows out, and how many it was the first reason for."""

    reason: str
    rows: int


@dataclass(frozen=True)
class CohortFlow(Record):
    """The counts of a flow diagram: rows in the file, exclusions in order, and rows that reached each later stage."""

    n_in_file: int
    exclusions: tuple[Exclusion, ...] = ()
    n_reaching: tuple[int, ...] = ()

    def table(self, disclosure: Disclosure) -> pd.DataFrame:
        """One line per step. The number analysed is public, so totals on the far side of a small count go with it."""
        remaining = self.n_in_file
        lines = [("in the file", 0, remaining)]
        for exclusion in self.exclusions:
            remaining -= exclusion.rows
            lines.append((exclusion.reason, exclusion.rows, remaining))
        analysed = len(lines)
        lines.append(("analysed", 0, remaining))
        for number, n_reaching in enumerate(self.n_reaching, 2):
            lines.append((f"reached stage {number}", remaining - n_reaching, n_reaching))
            remaining = n_reaching
        table = pd.DataFrame(lines, columns=["step", "excluded", "rows"])

        small = disclosure.small(table["excluded"])
        hidden = disclosure.small(table["rows"])
        for line in np.flatnonzero(small):
            far_side = slice(line) if line < analysed else slice(line, None)
            hidden[far_side] = True
        return disclosure.blank(table, excluded=small, rows=hidden)


@dataclass(frozen=True, kw_only=True)
class Dataset(Result):
    """A table of eligible rows. After imputation it holds every completed copy, one after another."""

    table: Ref[pd.DataFrame | Columns]  # `fit` skips the cost of a data frame when no row can be left out or filled in
    flow: CohortFlow
    # Per stage, the regions without support before trimming, which leaves out the very rows that show them.
    untrimmed_regions: tuple[tuple[CountedRegion, ...], ...] = ()

    @property
    def frame(self) -> pd.DataFrame:
        """The table, indexed by row number in the file, from 1."""
        frame = self.table.load()
        assert isinstance(frame, pd.DataFrame)
        return frame
