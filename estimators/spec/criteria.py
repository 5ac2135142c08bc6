"""Eligibility criteria."""

from datetime import date, datetime
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from ..core import labels
from ..core.arrays import Flags
from ..core.errors import DataError, quoted
from ..core.options import Options

Bound = int | float | date | datetime

_MOST_VALUES_NAMED = 8


class Filter(Options):
    """Who is eligible, by one column. A row that is missing in it is not excluded here: `missing` decides."""

    column: str
    """A column known before the first decision."""

    min: Bound | None = None
    """The least eligible number or date."""

    max: Bound | None = None
    """The greatest."""

    among: tuple[labels.Label, ...] | None = None
    """The eligible values."""

    not_among: tuple[labels.Label, ...] | None = None
    """The ineligible ones."""

    @model_validator(mode="after")
    def _require_a_condition(self) -> Self:
        if self.min is None and self.max is None and not self.among and not self.not_among:
            raise ValueError("give `min`, `max`, `among` or `not_among`.")
        return self

    @property
    def reason(self) -> str:
        """The rows that this excludes, as a phrase such as "with 'age' under 18"."""
        phrases = []
        if self.min is not None:
            phrases.append(f"under {self.min}")
        if self.max is not None:
            phrases.append(f"over {self.max}")
        if self.among:
            phrases.append(f"not {_alternatives(self.among)}")
        if self.not_among:
            phrases.append(_alternatives(self.not_among))
        return f"with '{self.column}' {' or '.join(phrases)}"

    def excludes(self, column: pd.Series) -> Flags:
        """The rows that are ineligible by their value in this column."""
        excluded = np.zeros(len(column), bool)
        if self.min is not None:
            values, least = self._comparable(column, self.min)
            excluded |= np.asarray(values < least, bool)
        if self.max is not None:
            values, greatest = self._comparable(column, self.max)
            excluded |= np.asarray(values > greatest, bool)
        codes, found, _ = labels.factorize(column)
        if self.among:
            excluded |= (codes >= 0) & ~np.isin(codes, _positions(self.among, found))
        if self.not_among:
            excluded |= np.isin(codes, _positions(self.not_among, found))
        return excluded

    def unseen(self, column: pd.Series) -> list[labels.Label]:
        """The listed values that no row has, which may be misspelt."""
        _, found, _ = labels.factorize(column)
        listed = (self.among or ()) + (self.not_among or ())
        return [value for value in listed if labels.position(value, found) is None]

    def _comparable(self, column: pd.Series, bound: Bound) -> tuple[pd.Series, Any]:
        """The column and a bound, both as numbers or both as times without a zone."""
        holds_dates = column.dtype.kind == "M"
        if holds_dates != isinstance(bound, date):
            raise DataError(
                f"'{self.column}' and its bound, {bound}, must both be dates or both be numbers. "
                "A spreadsheet's day numbers must be formatted as dates."
            )
        if not holds_dates:  # entries that are not numbers are left for validation to name
            return pd.to_numeric(column.astype(object), errors="coerce"), bound
        times = column.dt.tz_localize(None)
        if not isinstance(bound, datetime):  # a date as a bound takes in the whole of that day
            times = times.dt.normalize()
        return times, pd.Timestamp(bound).tz_localize(None)


def _alternatives(values: tuple[labels.Label, ...]) -> str:
    """The values as "'a', 'b' or 'c'". A list that is cut short ends in "and 3 more"."""
    last_word = "or" if len(values) <= _MOST_VALUES_NAMED else "and"
    return quoted(values, _MOST_VALUES_NAMED, last_word)


def _positions(values: tuple[labels.Label, ...], found: list[labels.Label]) -> list[int]:
    """Where the listed values are among a column's labels. Those that it lacks are passed over."""
    positions = [labels.position(value, found) for value in values]
    return [position for position in positions if position is not None]
