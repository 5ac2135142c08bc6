"""Eligibility criteria."""

from datetime import date, datetime
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import field_validator, model_validator

from ..columns import labels
from ..columns.numbers import holds_dates
from ..columns.typed_column import DATE_REMEDY, NOT_A_DATE, Fault, TypedColumn
from ..core.arrays import Flags
from ..core.errors import DataError, quoted
from ..core.options import Options
from .names import Name, Value

Bound = int | float | date | datetime

_MOST_VALUES_NAMED = 8


class Filter(Options):
    """Who is eligible, by one column."""

    column: Name
    """A column known before the first decision."""

    min: Bound | None = None
    """The least eligible number or date. For a labelled column, the least code."""

    max: Bound | None = None
    """The greatest."""

    among: tuple[Value, ...] | None = None
    """The eligible values. A labelled one may be named by its code or its label."""

    not_among: tuple[Value, ...] | None = None
    """The ineligible ones."""

    blank: Literal["keep", "exclude", "only"] | None = None
    """Whether to `keep` or `exclude` the rows that have no value in this column, or to take `only` those. Default:
    `missing` decides; but in a flag, which has one value and blanks, a blank means not that value."""

    @field_validator("among", "not_among", mode="before")
    @classmethod
    def _refuse_blanks(cls, listed: Any) -> Any:
        if isinstance(listed, list | tuple) and None in listed:
            raise ValueError(
                "say what a blank means with `blank: keep`, `exclude` or `only`; put the word null in quotes."
            )
        return listed

    @model_validator(mode="after")
    def _require_a_condition(self) -> Self:
        has_condition = bool(self.bounds or self.listed)
        if not has_condition and self.blank in (None, "keep"):
            raise ValueError("give `min`, `max`, `among` or `not_among`, or `blank: exclude` or `only`.")
        if has_condition and self.blank == "only":
            raise ValueError("`blank: only` leaves no values for another condition. Remove one of them.")
        if len({isinstance(bound, date) for bound in self.bounds}) > 1:
            raise ValueError("`min` and `max` must both be dates or both be numbers.")
        return self

    @property
    def bounds(self) -> list[Bound]:
        """The bounds that are given."""
        return [bound for bound in (self.min, self.max) if bound is not None]

    @property
    def listed(self) -> tuple[labels.Label, ...]:
        """The values that it names."""
        return (self.among or ()) + (self.not_among or ())

    @property
    def bounds_dates(self) -> bool:
        """Whether its bounds are dates."""
        return any(isinstance(bound, date) for bound in self.bounds)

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
        if self.blank in ("exclude", "only"):
            phrases.append("blank" if self.blank == "exclude" else "not blank")
        return f"with '{self.column}' {' or '.join(phrases)}"

    def settled(self, column: TypedColumn) -> Self:
        """The criterion with the meaning that a flag's blanks must have: any other would leave nobody, or everybody."""
        is_blank = column.values.isna().to_numpy()
        if self.blank or self.bounds or len(self.listed) != 1 or is_blank.all() or not is_blank.any():
            return self
        if not (column.among(self.listed) | is_blank).all():
            return self
        return self.model_copy(update={"blank": "exclude" if self.among else "keep"})

    def excludes(self, column: TypedColumn) -> Flags:
        """The rows that are ineligible by their value in this column. One that cannot be read is not excluded."""
        is_blank = column.values.isna().to_numpy()
        if self.blank == "only":
            return ~is_blank
        excluded = is_blank & (self.blank == "exclude")
        if self.min is not None:
            values, least = self._comparable(column, self.min)
            excluded |= np.asarray(values < least, bool)
        if self.max is not None:
            values, greatest = self._comparable(column, self.max)
            excluded |= np.asarray(values > greatest, bool)
        if self.among:
            excluded |= ~is_blank & ~column.among(self.among)
        return excluded | column.among(self.not_among or ())

    def faults(self, column: TypedColumn) -> list[Fault]:
        """The entries that cannot be compared with the bounds."""
        if not self.bounds:
            return []
        values, _ = self._comparable(column, self.bounds[0])
        unreadable = np.asarray(pd.isna(values)) & column.values.notna().to_numpy()
        if self.bounds_dates:
            return [Fault(self.column, NOT_A_DATE, DATE_REMEDY, unreadable)]
        remedy = "Correct those entries, or list the eligible categories under `among`."
        return [Fault(self.column, "is not a number", remedy, unreadable)]

    def _comparable(self, column: TypedColumn, bound: Bound) -> tuple[Any, Any]:
        """The column and a bound, both as numbers or both as times on one clock."""
        self._require_same_kind(column, bound)
        if not isinstance(bound, date):
            return column.numbers(), bound
        if not isinstance(bound, datetime):  # a date as a bound takes in the whole of that day
            return column.dates().dt.normalize(), pd.Timestamp(bound)
        if bound.tzinfo and column.is_dates and column.values.dt.tz:
            return column.values, pd.Timestamp(bound)
        return column.dates(), pd.Timestamp(bound).tz_localize(None)

    def _require_same_kind(self, column: TypedColumn, bound: Bound) -> None:
        values = column.values
        if values.isna().all():
            return
        if values.dtype.kind == "m":
            remedy = f"It holds durations: make them numbers under `derive`, as in days({self.column})."
        elif isinstance(bound, date) and labels.is_numeric(values):
            remedy = (
                "It holds numbers: format them as dates in the file or, if they are written like 20240131, "
                'set `data.date_format: "%Y%m%d"`.'
            )
        elif not isinstance(bound, date) and holds_dates(values):
            remedy = "It holds dates: write the bound as in 2024-01-31."
        else:
            return
        raise DataError(f"'{self.column}' and its bound, {bound}, must both be dates or both be numbers. {remedy}")


def _alternatives(values: tuple[labels.Label, ...]) -> str:
    """The values as "'a', 'b' or 'c'". A list that is cut short ends in "and 3 more"."""
    last_word = "or" if len(values) <= _MOST_VALUES_NAMED else "and"
    return quoted(values, _MOST_VALUES_NAMED, last_word)
