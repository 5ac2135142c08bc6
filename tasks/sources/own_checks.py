"""A plan's own expectations in the terms of their columns, which Great Expectations does not convert to."""

from collections.abc import Mapping
from datetime import date, datetime
from typing import Any

import pandas as pd

from ...estimators.core import labels
from ...estimators.core.typed_column import TypedColumn
from ...estimators.spec.names import as_value

_BOUNDS = "min_value", "max_value"
_COUNTS_OR_LENGTHS = "unique", "length", "proportion"  # their bounds are not values of the column


def in_the_columns_terms(
    kind: str, arguments: Mapping[str, Any], column: TypedColumn
) -> tuple[dict[str, Any], pd.Series]:
    """An expectation's arguments, and the values to test: dates for dates, and codes for a labelled column's bounds."""
    arguments = dict(arguments)
    bounds = {key: arguments[key] for key in _BOUNDS if arguments.get(key) is not None}
    if bounds and not any(word in kind for word in _COUNTS_OR_LENGTHS):
        if column.is_dates:
            times = {key: _as_time(bound) for key, bound in bounds.items()}
            is_by_day = not any(isinstance(bound, datetime) or ":" in str(bound) for bound in bounds.values())
            return arguments | times, column.dates().dt.normalize() if is_by_day else column.dates()
        numbers = pd.Series(column.numbers(), column.values.index)
        if numbers.count() == column.values.count():
            return arguments, numbers
    if isinstance(listed := arguments.get("value_set"), list | tuple):
        if column.is_dates:
            return arguments | {"value_set": [_as_time(value) for value in listed]}, column.dates()
        named = [column.named_by(as_value(value)) or [value] for value in listed if value is not None]
        values = column.values if labels.is_numeric(column.values) else column.values.astype("str")
        return arguments | {"value_set": [value for values in named for value in values]}, values
    return arguments, column.worded().astype("str") if column.is_category else column.values


def _as_time(value: Any) -> Any:
    """A date as a time without a zone. Anything else is left for the expectation to refuse."""
    if not isinstance(value, date | str):
        return value
    time = pd.to_datetime(value, format=None if isinstance(value, date) else "ISO8601", errors="coerce")
    return value if pd.isna(time) else time.tz_localize(None).to_pydatetime()
