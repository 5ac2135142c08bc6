"""Suppressing small counts, and the counts from which a small one could be worked out."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import Field

from ..core.arrays import Flags
from ..core.errors import FewerThan, Rows
from ..core.notes import Note
from ..core.options import Options


class Disclosure(Options):
    """What the report, the tables, the logs and Prefect's UI may show."""

    threshold: Annotated[int, Field(ge=0)] = 0
    """Counts of rows from 1 to just under this are suppressed. 0 suppresses nothing."""

    def small(self, counts: pd.Series | ArrayLike) -> Flags:
        """Which counts are too small to show. Zeros and nulls are not."""
        values = counts.to_numpy(float, na_value=np.nan) if isinstance(counts, pd.Series) else np.asarray(counts, float)
        return (values > 0) & (values < self.threshold)

    def hidden(self, counts: pd.Series, total: float) -> Flags:
        """Which parts of a known total to hide: the small ones, and one more if subtraction would give one away."""
        values = counts.to_numpy(float)
        hidden = self.small(values)
        shown = np.flatnonzero(~hidden & (values > 0))
        if self.small(total - values[shown].sum()) and len(shown):
            hidden[shown[values[shown].argmin()]] = True
        return hidden

    def suppressed(self, facts: Any) -> Any:
        """A note, or a message's parts, with `FewerThan` in place of every small `Rows` however deep it lies."""
        if isinstance(facts, Rows) and self.small(facts.count):
            return FewerThan(self.threshold, facts.noun)
        if isinstance(facts, Note):
            return replace(facts, facts=self.suppressed(facts.facts))
        if isinstance(facts, dict):
            return {name: self.suppressed(fact) for name, fact in facts.items()}
        if isinstance(facts, tuple):
            return tuple(map(self.suppressed, facts))
        return facts

    def blank(self, table: pd.DataFrame, **hidden: Flags) -> pd.DataFrame:
        """The table with nulls in the flagged rows of the named columns of counts."""
        if not self.threshold:
            return table
        return table.assign(**{name: table[name].astype("Int64").mask(rows) for name, rows in hidden.items()})
