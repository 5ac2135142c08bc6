"""Rows as Parquet parts."""

from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from itertools import count
from uuid import UUID

import pyarrow.parquet as pq
import pytest

from blipflow.estimators import DataError
from blipflow.tasks.fetching import parts
from blipflow.tasks.reading import wanted

NOON = datetime(2020, 6, 1, 12, 0, 0, 1)


def stored(values, folder):
    parts.write_parts(["a"], [(value,) for value in [*values, None]], folder)
    column = pq.read_table(folder / "part-00000.parquet")["a"]
    assert column.to_pylist()[-1] is None
    return str(column.type), column.to_pylist()[:-1]


@pytest.mark.parametrize(
    ("values", "arrow_type"),
    [
        ([], "null"),
        ([True, False], "bool"),
        ([2**53 + 1, -(2**63)], "int64"),
        ([2**64 - 1, -1], "decimal128(20, 0)"),
        ([Decimal(2**53 + 1), Decimal("0.001")], "decimal128(19, 3)"),
        ([Decimal("1E+3")], "decimal128(4, 0)"),
        ([Decimal("0.00001")], "decimal128(5, 5)"),
        ([Decimal(10**50 + 1)], "decimal256(51, 0)"),
        ([0.1], "double"),
        ([date(1, 1, 1), date(9999, 12, 31)], "date32[day]"),
        ([NOON, datetime.max], "timestamp[us]"),
        ([NOON.replace(tzinfo=timezone(timedelta(hours=h))) for h in (1, 2)], "timestamp[us, tz=UTC]"),
        ([timedelta(days=-400, microseconds=1)], "duration[us]"),
        ([NOON.time()], "time64[us]"),
    ],
)
def test_values_stay_exact(values, arrow_type, tmp_path):
    assert stored(values, tmp_path) == (arrow_type, values)


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([2**53 + 1, 0.1, "x"], ["9007199254740993", "0.1", "x"]),
        ([Decimal("NaN"), Decimal("1E+3")], ["NaN", "1000"]),
        ([Decimal("Infinity")], ["Infinity"]),
        ([Decimal(10**80)], [str(10**80)]),
        ([NOON, NOON.replace(tzinfo=UTC)], ["2020-06-01 12:00:00.000001", "2020-06-01 12:00:00.000001+00:00"]),
        ([time(1, tzinfo=UTC)], ["01:00:00+00:00"]),
        ([UUID(int=0)], ["00000000-0000-0000-0000-000000000000"]),
        ([memoryview(b"\x01\xff")], ["01ff"]),
        ([{"b", "a"}], ["a,b"]),
    ],
)
def test_other_columns_become_text(values, texts, tmp_path):
    assert stored(values, tmp_path) == ("string", texts)


@pytest.mark.parametrize(("n_rows", "sizes"), [(0, [0]), (4, [2, 2]), (5, [2, 2, 1])])
def test_parts_keep_the_order_and_the_names(n_rows, sizes, tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "CELLS_PER_PART", 4)
    parts.write_parts(["id", "id"], [(k, -k) for k in range(n_rows)], tmp_path)
    tables = [pq.ParquetFile(path).read() for path in sorted(tmp_path.iterdir())]
    assert [len(table) for table in tables] == sizes
    assert {tuple(table.column_names) for table in tables} == {("id", "id")}
    assert [value for table in tables for value in table.column(1).to_pylist()] == [-k for k in range(n_rows)]


def test_endless_rows_stop_at_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "CELLS_PER_PART", 10)
    monkeypatch.setattr(wanted, "MOST_CELLS", 25)
    with pytest.raises(DataError, match="limit of 25 cells"):
        parts.write_parts(["id"], zip(count()), tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["part-00000.parquet", "part-00001.parquet"]
