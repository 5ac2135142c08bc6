"""A plan's own expectations, in the terms of their columns, which Great Expectations does not convert to."""

from collections.abc import Mapping, Sequence
from datetime import date, datetime
from typing import Any

import pandas as pd

from ...estimators.columns import labels
from ...estimators.columns.typed_column import TypedColumn
from ...estimators.core.errors import suggestion
from ...estimators.spec.names import as_name, as_value
from ...schemas.expectations import Requirement
from ...schemas.own_expectations import Expectation
from .checks import Check, check_of, run_suite

_BOUNDS = "min_value", "max_value"
_COUNTS_OR_LENGTHS = "unique", "length", "proportion"  # their bounds are not values of the column


def check_own(
    frame: pd.DataFrame, own: Sequence[Expectation], header: list[str], typed: Mapping[str, TypedColumn]
) -> list[Check]:
    """How the eligible rows meet them. `typed` holds the columns as stored, with every row of the file."""
    suite, views = [], {}
    for k, item in enumerate(own):
        arguments, name = item.kwargs, as_name(item.kwargs.get("column"))
        if isinstance(name, str) and name in typed:
            values = typed[name].values.iloc[frame.index - 1].set_axis(frame.index).where(frame[name].notna())
            column = TypedColumn(values, typed[name].labels)
            arguments, views[f"(view {k})"] = _in_the_columns_terms(str(item.type), arguments, column)
            arguments["column"] = f"(view {k})"
        suite.append((str(item.type).title().replace("_", ""), arguments))
    pairs = zip(own, run_suite(frame.assign(**views), suite), strict=True)
    return [check_of(_described(item, header, result), result, item.severity or "error") for item, result in pairs]


def _described(item: Expectation, header: list[str], result: Any) -> Requirement:
    """How to word the failure of one of the plan's own expectations."""
    absent = [name for name in item.columns if name not in header]
    fault, remedy = f"fails {item.type}", "That is one of the plan's `expectations`."
    if absent:
        fault, remedy = "is not a column", suggestion(absent[0], header).strip()
    elif _raised(result.exception_info):
        fault = f"could not be tested by {item.type}"
        remedy = (
            "The expectation does not suit the column's type, which says nothing against the data. Columns are tested "
            "once they are read, so dates are no longer text."
        )
    return Requirement(
        "', '".join(absent or item.columns) or "the table", str(item.type), fault, remedy, None, str(item.type)
    )


def _raised(info: Any) -> bool:
    """Great Expectations notes an exception once, or once for each metric."""
    return bool(info.get("raised_exception", any(isinstance(each, dict) and _raised(each) for each in info.values())))


def _in_the_columns_terms(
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
