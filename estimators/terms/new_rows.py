"""Which new patients an encoding can be applied to, and which lie beyond what it was fitted on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..columns import labels
from ..columns.typed_column import Fault
from ..core.arrays import Flags, Floats
from .encoding import Columns, Encoding
from .grammar import render

_OUTSIDE = "is outside the range that the rule was fitted on"
_UNSEEN = "has the unseen category"


@dataclass(frozen=True)
class CheckedRows:
    """New patients' rows, checked against an encoding."""

    usable: pd.DataFrame  # the rows that can be encoded, with numbers converted
    outside: Flags  # for every row: whether a number is outside the range of the training data
    notes: pd.Series  # for every row: what is wrong with it, or null


class _Findings:
    """What has been found so far about each row."""

    def __init__(self, index: pd.Index) -> None:
        self.unusable = np.zeros(len(index), bool)
        self.outside = np.zeros(len(index), bool)
        self._notes = pd.Series("", index)

    def mark_unusable(self, rows: Flags | pd.Series, message: str | pd.Series) -> None:
        rows = np.asarray(rows, bool)
        self.unusable |= rows
        self._add_note(rows, message)

    def mark_outside(self, rows: Flags, message: str) -> None:
        self.outside |= rows
        self._add_note(rows, message)

    def notes(self) -> pd.Series:
        """Each row's messages joined by semicolons, or null if it has none."""
        return self._notes.str.removeprefix("; ").mask(self._notes == "")

    def _add_note(self, rows: Flags, message: str | pd.Series) -> None:
        self._notes[rows] = (self._notes + "; " + message)[rows]


class Doubts(NamedTuple):
    """What was found about the inputs of a derived column."""

    faults: list[Fault]  # for which it is missing
    outside: dict[str, Flags]  # by input: the rows beyond the range of the training data


def check_rows(encoding: Encoding, frame: pd.DataFrame, derived: Mapping[str, Doubts] | None = None) -> CheckedRows:
    """Check each row against an encoding. Only an absent column is an error."""
    Columns(frame[:0]).require(encoding.sources)
    frame = frame[encoding.sources]
    findings = _Findings(frame.index)

    for name in encoding.sources:
        column = frame[name]
        missing = column.isna()
        faults, outside = (derived or {}).get(name, Doubts([], {}))
        unexplained = missing.to_numpy()
        for fault in faults:
            findings.mark_unusable(fault.rows, f"'{fault.column}' {fault.problem}")
            unexplained = unexplained & ~fault.rows
        findings.mark_unusable(unexplained, f"'{name}' is missing")
        for source, beyond in outside.items():
            findings.mark_outside(beyond, f"'{source}' {_OUTSIDE}")
        if name in encoding.levels:
            unseen = ~missing & (encoding.positions(column, name) < 0)
            findings.mark_unusable(unseen, f"'{name}' {_UNSEEN} '" + column.astype("str") + "'")
            continue
        values = _as_numbers(column)
        frame[name] = values
        findings.mark_unusable(~missing & ~np.isfinite(values), f"'{name}' is not a number")
        if name in encoding.flags:  # a 2 is another coding, not a larger value
            miscoded = np.isfinite(values) & ~np.isin(values, (0, 1))
            findings.mark_unusable(miscoded, f"'{name}' must be 0 or 1")
        elif name in encoding.ranges:
            low, high = encoding.ranges[name]
            beyond = (values < low) | (values > high)
            findings.mark_outside(beyond, f"'{name}' {_OUTSIDE}")

    numeric_parts = [part for column in encoding.columns for part in column.parts if part.level is None]
    for part in numeric_parts:
        undefined = ~np.isfinite(Columns(frame).evaluate(part.expression))
        findings.mark_unusable(undefined & ~findings.unusable, f"'{render(part.expression)}' is undefined")
    return CheckedRows(frame[~findings.unusable], findings.outside, findings.notes())


def without_entries(notes: pd.Series) -> pd.Series:
    """Rows' notes, fit for a terminal or a log. Each ends where it would quote the patient's own entry."""
    return notes.astype("str").str.replace(f"(?s){_UNSEEN} '.*", "has an unseen category", regex=True)


def _as_numbers(column: pd.Series) -> Floats:
    """A column's values as numbers, with NaN for any that cannot be read as one."""
    if not labels.is_numeric(column):
        column = pd.to_numeric(column.astype("str"), errors="coerce")
    return labels.as_floats(column)
