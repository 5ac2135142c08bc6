"""Which new patients an encoding can be applied to, and which lie beyond what it was fitted on."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core import labels
from ..core.arrays import Flags
from .columns import Columns
from .encoding import Encoding
from .grammar import render


@dataclass(frozen=True)
class Screened:
    usable: pd.DataFrame
    outside: Flags
    notes: pd.Series  # null where there is nothing to say


def screen(encoding: Encoding, frame: pd.DataFrame) -> Screened:
    Columns(frame[:0]).require(encoding.sources)
    frame = frame[encoding.sources]
    notes, unusable, outside = pd.Series("", frame.index), np.zeros(len(frame), bool), np.zeros(len(frame), bool)

    def mark(flags: Flags, rows: Flags | pd.Series, message: str | pd.Series) -> None:
        rows = np.asarray(rows, bool)
        flags |= rows
        notes[rows] = (notes + "; " + message)[rows]

    for name in encoding.sources:
        column = frame[name]
        mark(unusable, missing := column.isna(), f"'{name}' is missing")
        if name in encoding.levels:
            unseen = ~missing & (encoding.positions(column, name) < 0)
            mark(unusable, unseen, f"'{name}' has the unseen category '" + column.astype("str") + "'")
            continue
        numbers = column if labels.is_numeric(column) else pd.to_numeric(column.astype("str"), errors="coerce")
        frame[name] = values = labels.as_floats(numbers)
        mark(unusable, ~missing & ~np.isfinite(values), f"'{name}' is not a number")
        if name in encoding.flags:  # a 2 is another coding, not a larger value
            mark(unusable, np.isfinite(values) & ~np.isin(values, (0, 1)), f"'{name}' must be 0 or 1")
        elif name in encoding.ranges:
            low, high = encoding.ranges[name]
            beyond = (values < low) | (values > high)
            mark(outside, beyond, f"'{name}' is outside the range that the rule was fitted on")
    for part in (part for column in encoding.columns for part in column.parts if part.level is None):
        undefined = ~np.isfinite(Columns(frame).evaluate(part.expression))
        mark(unusable, undefined & ~unusable, f"'{render(part.expression)}' is undefined")
    return Screened(frame[~unusable], outside, notes.str.removeprefix("; ").mask(notes == ""))
