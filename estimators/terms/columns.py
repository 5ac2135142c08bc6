"""A table's columns, each fetched, checked and converted once however many terms use it."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from ..columns import labels
from ..core.arrays import Flags, Floats
from ..core.errors import DataError, Rows, quoted, suggestion
from .grammar import Expression, evaluate, render


class Columns:
    """A view of a table that remembers each column, and its conversion to numbers."""

    def __init__(self, table: pd.DataFrame | Mapping[str, pd.Series]) -> None:
        self.table = table
        self.names = [str(name) for name in table]
        self.rows = len(table) if isinstance(table, pd.DataFrame) else len(table[self.names[0]])
        self._series: dict[str, pd.Series] = {}
        self._numbers: dict[str, Floats] = {}

    @classmethod
    def of(cls, table: "pd.DataFrame | Columns") -> "Columns":
        """The table as `Columns`, if it is not that already."""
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
        """The same columns, with only the flagged rows."""
        if rows.all():
            return self
        return Columns({name: self[name][rows] for name in self.names})

    def as_category(self, name: str) -> "Columns":
        """The same columns, with one of them converted to a category."""
        columns = {other: self[other] for other in self.names}
        columns[name] = self[name].astype("category")
        return Columns(columns)

    def numbers(self, name: str) -> Floats:
        """A numeric column's values, with NaN where they are missing. Refuses any other column."""
        if name not in self._numbers:
            column = self[name]
            if not labels.is_numeric(column):
                raise DataError(f"'{name}' must hold numbers, but holds text or categories. Convert it.")
            self._numbers[name] = labels.as_floats(column)
        return self._numbers[name]

    def missing(self, name: str) -> Flags:
        """The rows in which a column is missing."""
        if labels.is_numeric(self[name]):
            return np.isnan(self.numbers(name))
        return self[name].isna().to_numpy()

    def evaluate(self, expression: Expression) -> Floats:
        """An expression's value in each row: NaN or infinity where it is outside a function's domain."""
        return evaluate(expression, self.numbers)

    def finite(self, expression: Expression) -> Floats:
        """An expression's value in each row. Refuses values that are infinite or undefined."""
        values = self.evaluate(expression)
        n_undefined = len(values) - int(np.count_nonzero(np.isfinite(values)))
        if n_undefined:
            raise DataError(
                f"'{render(expression)}' is infinite or undefined in ",
                Rows(n_undefined),
                ". Correct those rows or change the term.",
            )
        return values

    def require(self, names: Iterable[str]) -> None:
        """Refuse absent columns and missing values."""
        names = list(names)
        absent = [name for name in names if name not in self]
        if absent:
            hint = suggestion(absent[0], self.names)
            raise DataError(f"The data have no column {quoted(absent)}.{hint}")
        for name in names:
            n_missing = int(np.count_nonzero(self.missing(name)))
            if n_missing:
                raise DataError(f"'{name}' is missing in ", Rows(n_missing), ". Fill in or remove those rows.")
