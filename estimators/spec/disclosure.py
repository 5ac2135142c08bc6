"""Suppressing small counts, and the counts from which a small one could be worked out."""

import re
from typing import Annotated

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import Field

from ..core.arrays import Flags
from ..core.options import Options

# As `counted` writes them, with any row numbers or percentage that follows.
_COUNT = re.compile(r"(?<![\w,.])(?<!than )(?<!under )(\d[\d,]*) (row|patient)s?\b(?: \([\d,.% ]+\))?")


class Disclosure(Options):
    """What the report, the tables, the logs and Prefect's UI may show."""

    threshold: Annotated[int, Field(ge=0)] = 0
    """Counts of rows from 1 to just under this are suppressed. 0 suppresses nothing."""

    def small(self, counts: pd.Series | ArrayLike) -> Flags:
        """A count that is null already is not."""
        values = counts.to_numpy(float, na_value=np.nan) if isinstance(counts, pd.Series) else np.asarray(counts, float)
        return (values > 0) & (values < self.threshold)

    def hidden(self, counts: pd.Series, total: float) -> Flags:
        """Of parts of a known total: the small ones, and another if subtraction would give a small number."""
        values = counts.to_numpy(float)
        hidden = self.small(values)
        shown = np.flatnonzero(~hidden & (values > 0))
        if self.small(total - values[shown].sum()) and len(shown):
            hidden[shown[values[shown].argmin()]] = True
        return hidden

    def in_text(self, text: str) -> str:
        def replacement(count: re.Match[str]) -> str:
            return (
                f"fewer than {self.threshold} {count[2]}s" if self.small(int(count[1].replace(",", ""))) else count[0]
            )

        return _COUNT.sub(replacement, text)

    def blank(self, table: pd.DataFrame, **hidden: Flags) -> pd.DataFrame:
        """With nulls in the flagged rows of the named columns of counts."""
        if not self.threshold:
            return table
        return table.assign(**{name: table[name].astype("Int64").mask(rows) for name, rows in hidden.items()})

    def in_flow(self, flow: pd.DataFrame) -> pd.DataFrame:
        """The number analysed is public, so totals on the far side of a small exclusion go with it."""
        small, later = self.small(flow["excluded"]), flow["step"].str.startswith("reached stage").to_numpy()
        before = (small & ~later)[::-1].cumsum()[::-1] - (small & ~later) > 0
        return self.blank(flow, excluded=small, rows=before | ((small & later).cumsum() > 0) | self.small(flow["rows"]))

    def in_checks(self, checks: pd.DataFrame) -> pd.DataFrame:
        small = self.small(checks["failing_rows"])
        texts = {"row_numbers": checks["row_numbers"].mask(small, ""), "message": checks["message"].map(self.in_text)}
        return self.blank(checks, failing_rows=small).assign(**texts)
