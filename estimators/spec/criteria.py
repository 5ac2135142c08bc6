"""Eligibility criteria."""

from datetime import date, datetime
from typing import Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from ..core import labels
from ..core.arrays import Flags
from ..core.errors import DataError, quoted
from ..core.options import Options

Bound = int | float | date | datetime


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
    def _says_something(self) -> Self:
        if self.min is None and self.max is None and not self.among and not self.not_among:
            raise ValueError("give `min`, `max`, `among` or `not_among`.")
        return self

    @property
    def reason(self) -> str:
        """Of the excluded."""
        bounds = [f"{word} {bound}" for word, bound in (("under", self.min), ("over", self.max)) if bound is not None]
        lists = [
            word + quoted(values).replace("' and '", "' or '")
            for word, values in (("not ", self.among), ("", self.not_among))
            if values
        ]
        return f"with '{self.column}' {' or '.join(bounds + lists)}"

    def excludes(self, column: pd.Series) -> Flags:
        excluded = np.zeros(len(column), bool)
        for bound, beyond in ((self.min, np.less), (self.max, np.greater)):
            if bound is None:
                continue
            if isinstance(bound, date) and column.dtype.kind == "M":
                times = column.dt.tz_localize(None)  # a date as a bound takes in the whole of that day
                values, bound = (
                    times if isinstance(bound, datetime) else times.dt.normalize(),
                    pd.Timestamp(bound).tz_localize(None),
                )
            elif isinstance(bound, date) or column.dtype.kind == "M":
                raise DataError(
                    f"'{self.column}' and its bound, {bound}, must both be dates or both be numbers. "
                    "A spreadsheet's day numbers must be formatted as dates."
                )
            else:  # entries that are not numbers are left for validation to name
                values = pd.to_numeric(column.astype(object), errors="coerce")
            excluded |= np.asarray(beyond(values, bound), bool)  # pyright: ignore[reportArgumentType, reportCallIssue]
        codes, found, _ = labels.factorize(column)
        for values, wanted in ((self.among, True), (self.not_among, False)):
            if values:
                listed = np.isin(codes, [k for value in values if (k := labels.position(value, found)) is not None])
                excluded |= (codes >= 0) & (listed != wanted)
        return excluded

    def unseen(self, column: pd.Series) -> list[labels.Label]:
        """Listed values that no row has, which may be misspelt."""
        found = labels.factorize(column)[1]
        return [
            value for value in (*(self.among or ()), *(self.not_among or ())) if labels.position(value, found) is None
        ]
