"""Writing a query's rows as a folder of Parquet parts, with every value kept exact."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import count, islice
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ..reading.wanted import require_within_size_limit

CELLS_PER_PART = 500_000  # one part's rows are all that is held in memory

_ARROW_TYPES = {
    bool: pa.bool_(),
    int: pa.int64(),
    float: pa.float64(),
    str: pa.string(),
    date: pa.date32(),
    timedelta: pa.duration("us"),
}


def write_parts(names: Sequence[str], rows: Iterable[Sequence[Any]], folder: Path) -> None:
    """Write the rows in order. There is a first part even with no rows, as it holds the names."""
    remaining = iter(rows)
    rows_per_part = max(1, CELLS_PER_PART // max(1, len(names)))
    n_rows = 0
    for number in count():
        batch = list(islice(remaining, rows_per_part))
        if number and not batch:
            return
        n_rows += len(batch)
        require_within_size_limit(n_rows, len(names))
        columns = zip(*batch, strict=True) if batch else [()] * len(names)
        table = pa.Table.from_arrays([_array(values) for values in columns], names=list(names))
        pq.write_table(table, folder / f"part-{number:05}.parquet")


def _array(values: Sequence[Any]) -> pa.Array:
    """The values in the one Arrow type that holds them all exactly, or else as text."""
    kinds = set(map(type, values)) - {type(None)}
    if not kinds:
        return pa.nulls(len(values))
    if len(kinds) == 1:
        with suppress(TypeError, ValueError, OverflowError):  # also an infinite decimal, or one of over 76 digits
            return _typed_array(values, kinds.pop())
    return pa.array([None if value is None else _text(value) for value in values], pa.string())


def _typed_array(values: Sequence[Any], kind: type) -> pa.Array:
    """Values of one Python type. Raises `TypeError` if Arrow has no match for it."""
    if kind is int and not all(value is None or -(2**63) <= value < 2**63 for value in values):
        return pa.array([None if value is None else Decimal(value) for value in values])
    if kind is Decimal:
        return pa.array(values)  # Arrow finds the digits that they need
    if kind in (datetime, time):
        zoned = {value.utcoffset() is not None for value in values if value is not None}
        if zoned == {False}:
            return pa.array(values, pa.timestamp("us") if kind is datetime else pa.time64("us"))
        if zoned == {True} and kind is datetime:
            # One zone for all, so that the parts agree whatever the season and the session's own zone.
            return pa.array(values, pa.timestamp("us", "UTC"))
    if kind not in _ARROW_TYPES:
        raise TypeError(kind)
    return pa.array(values, _ARROW_TYPES[kind])


def _text(value: Any) -> str:
    """A value as text that is the same in every run."""
    if isinstance(value, bytes | bytearray | memoryview):
        return value.hex()
    if isinstance(value, set | frozenset):
        return ",".join(sorted(map(str, value)))
    if isinstance(value, Decimal):
        return f"{value:f}"  # with no exponent
    return str(value)
