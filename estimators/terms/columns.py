"""A table's columns, each fetched, checked and converted once however many terms use it."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from ..core import labels
from ..core.arrays import Flags, Floats
from ..core.counts import Rows
from ..core.errors import DataError, quoted, suggestion
from .grammar import Expression, evaluate, render


class Columns:
    def __init__(self, table: pd.DataFrame | Mapping[str, pd.Series]) -> None:
        self.table, self.names = table, [str(name) for name in table]
        self.rows = len(table) if isinstance(table, pd.DataFrame) else len(table[self.names[0]])
        self._series: dict[str, pd.Series] = {}
        self._numbers: dict[str, Floats] = {}

    @classmethod
    def of(cls, table: "pd.DataFrame | Columns") -> "Columns":
        return table if isinstance(table, Columns) else cls(table)

    def __len__(self) -> int:
        return self.rows

    def __contains__(self, name: object) -> bool:
        return name in self.table

    def __getitem__(self, name: str) -> pd.Series:
        if name not in self._series:
            self._series[name] = self.table[name]
        return self._series[name]

    def take(self, rows: Flags) -> "Columns":
        return self if rows.all() else Columns({name: self[name][rows] for name in self.names})

    def as_category(self, name: str) -> "Columns":
        return Columns({other: self[other] for other in self.names} | {name: self[name].astype("category")})

    def numbers(self, name: str) -> Floats:
        if name not in self._numbers:
            if not labels.is_numeric(column := self[name]):
                raise DataError(f"'{name}' must hold numbers, but holds text or categories. Convert it.")
            self._numbers[name] = labels.as_floats(column)
        return self._numbers[name]

    def missing(self, name: str) -> Flags:
        return np.isnan(self.numbers(name)) if labels.is_numeric(self[name]) else self[name].isna().to_numpy()

    def evaluate(self, expression: Expression) -> Floats:
        """Rows outside a function's domain come out as NaN or infinity."""
        return evaluate(expression, self.numbers)

    def finite(self, expression: Expression) -> Floats:
        values = self.evaluate(expression)
        if bad := len(values) - np.count_nonzero(np.isfinite(values)):
            raise DataError(
                f"'{render(expression)}' is infinite or undefined in ",
                Rows(int(bad)),
                ". Correct those rows or change the term.",
            )
        return values

    def require(self, names: Iterable[str]) -> None:
        """Refuse absent columns and missing values."""
        names = list(names)
        if absent := [name for name in names if name not in self]:
            raise DataError(f"The data have no column {quoted(absent)}.{suggestion(absent[0], map(str, self.names))}")
        for name in names:
            if missing := int(np.count_nonzero(self.missing(name))):
                raise DataError(f"'{name}' is missing in ", Rows(missing), ". Fill in or remove those rows.")
