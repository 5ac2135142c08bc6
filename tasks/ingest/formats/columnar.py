"""Parquet and Feather files, folders of Parquet files, and any other table of Arrow's."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute
import pyarrow.parquet

from ....estimators.columns import labels
from ....estimators.columns.numbers import as_typed
from ....estimators.columns.typed_column import TypedColumn
from ....estimators.core.errors import DataError
from ....estimators.core.notes import Note
from ...runs.files import is_litter
from ..extract import Extract, require_within_size_limit
from ..request import ReadRequest

_NOT_DATA = ".", "_"  # how their names start
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def files_in(folder: Path) -> list[Path]:
    """The files of a data set, in order, through links too."""
    files = []
    visited = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:  # a link to a folder that was read already
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if _may_be_data(name))
        files += [Path(parent, name) for name in names if _may_be_data(name)]
    return sorted(files, key=lambda file: file.as_posix())


def _may_be_data(name: str) -> bool:
    return not name.startswith(_NOT_DATA) and not is_litter(name)


def read_feather(path: Path, request: ReadRequest) -> Extract:
    """Read a Feather file."""
    from pyarrow import dataset

    data = dataset.dataset(path, format="feather")
    header = data.schema.names
    positions = request.positions_in(header)
    require_within_size_limit(data.count_rows(), len(positions))
    table = data.to_table(columns={name: dataset.field(header[position]) for name, position in positions.items()})
    return _extract({name: table[name] for name in positions}, header)


def read_arrow(table: pa.Table, request: ReadRequest) -> Extract:
    """Read a table that is in memory already."""
    columns = _requested_columns(table.column_names, lambda positions: [table.column(k) for k in positions], request)
    return _extract(columns, table.column_names)


def read_parquet(path: Path, request: ReadRequest) -> Extract:
    """Read a file or a folder of them. Each file is matched to the plan by itself, as they may have drifted.

    DuckDB's reader of folders would rename a repeated column in silence, and widen a single-precision 6.1 to 6.0999999.
    """
    files = files_in(path) if path.is_dir() else [path]
    if not files:
        raise DataError(f"The folder {path.name} holds no files.")
    parts, sizes, header = [], [], []
    for file in files:
        try:
            with pyarrow.parquet.ParquetFile(file) as parquet:
                keys = _partition_keys(file.relative_to(path).parts[:-1], parquet.schema_arrow.names)
                names = [*parquet.schema_arrow.names, *keys]
                sizes.append(parquet.metadata.num_rows)
                require_within_size_limit(sum(sizes), len(request.positions_in(names, agree=lambda _: True)))
                parts.append(_requested_columns(names, _column_reader(parquet, keys), request))
        except pa.ArrowInvalid:
            if file == path:
                raise
            raise DataError(
                f"In {path.name}, {file.name} is not a whole Parquet file. Move it, or export it again."
            ) from None
        header += [name for name in names if name not in header]

    columns, partial = {}, []
    for name in dict.fromkeys(name for part in parts for name in part):
        pieces = [part.get(name, pa.chunked_array([pa.nulls(size)])) for part, size in zip(parts, sizes, strict=True)]
        columns[name] = _concatenated(pieces)
        if any(size and name not in part for part, size in zip(parts, sizes, strict=True)):
            partial.append(name)
    notes = (Note("absent_from_some_files", columns=tuple(partial)),) if partial else ()
    return replace(_extract(columns, header), notes=notes)


def _partition_keys(folders: Sequence[str], own_names: list[str]) -> dict[str, str | None]:
    """The values in the names of folders such as site=01. They are text, so that a code keeps its zeros."""
    pairs = [map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder]
    return {key: None if value == _NO_PARTITION else value for key, value in pairs if key not in own_names}


_ColumnReader = Callable[[list[int]], list[pa.ChunkedArray]]  # from positions in a header


def _column_reader(parquet: pyarrow.parquet.ParquetFile, keys: dict[str, str | None]) -> _ColumnReader:
    names = parquet.schema_arrow.names

    def read(positions: list[int]) -> list[pa.ChunkedArray]:
        own = sorted({position for position in positions if position < len(names)})
        if len(set(names)) < len(names):  # columns can only be asked for by name
            columns = dict(enumerate(parquet.read().columns))
        else:
            table = parquet.read([names[position] for position in own])
            columns = {position: table[names[position]] for position in own}
        for position, value in enumerate(keys.values(), len(names)):
            columns[position] = pa.chunked_array([pa.repeat(pa.scalar(value, pa.string()), parquet.metadata.num_rows)])
        return [columns[position] for position in positions]

    return read


def _requested_columns(header: list[str], read: _ColumnReader, request: ReadRequest) -> dict[str, pa.ChunkedArray]:
    """The requested columns in plain types. A join repeats a name, which does no harm if the copies agree."""

    def agree(positions: list[int]) -> bool:
        copies = [_plain(column) for column in read(positions)]
        stacked = _concatenated(copies).to_pandas().astype(object).to_numpy().reshape(len(copies), -1)
        return all(pd.Series(copy).equals(pd.Series(stacked[0])) for copy in stacked[1:])

    positions = request.positions_in(header, agree)
    return dict(zip(positions, map(_plain, read(list(positions.values()))), strict=True))


def _plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """A column in a type that pandas holds exactly. Whole numbers beyond a double's digits can only be codes."""
    kind = column.type
    if pa.types.is_decimal(kind):
        texts = column.cast(pa.string())
        numbers = texts.cast(pa.float64())
        if _is_beyond_doubles(numbers):
            return pyarrow.compute.replace_substring_regex(texts, r"\.0*$", "")  # pyright: ignore
        return numbers
    if kind in (pa.int64(), pa.uint64()) and _is_beyond_doubles(column):
        return column.cast(pa.string())
    if pa.types.is_date(kind):
        return column.cast(pa.timestamp("us"))
    if pa.types.is_dictionary(kind) and not _is_text(kind.value_type):
        return _plain(column.cast(kind.value_type))
    if kind == pa.month_day_nano_interval():
        return _durations(column)
    return column


def _is_beyond_doubles(column: pa.ChunkedArray) -> bool:
    extremes = pyarrow.compute.min_max(column).as_py().values()  # pyright: ignore[reportAttributeAccessIssue]
    return any(abs(extreme or 0) >= labels.EXACT_BELOW for extreme in extremes)


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _durations(intervals: pa.ChunkedArray) -> pa.ChunkedArray:
    """A month is a twelfth of a mean year."""
    parts = np.array([interval or (np.nan,) * 3 for interval in intervals.to_pylist()], float).reshape(-1, 3)
    microseconds = np.round(parts @ [365.25 / 12 * 86_400e6, 86_400e6, 1e-3])
    return pa.chunked_array([pa.array(microseconds, from_pandas=True).cast(pa.int64()).cast(pa.duration("us"))])


def _concatenated(pieces: list[pa.ChunkedArray]) -> pa.ChunkedArray:
    """Pieces of a column, in the narrowest type that holds them all: as text, if there is no other."""
    if len({piece.type for piece in pieces}) > 1:
        pieces = [_comparable(piece) for piece in pieces]
    try:
        return pa.concat_tables([pa.table({"x": piece}) for piece in pieces], promote_options="permissive")["x"]
    except (pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError):
        return pa.chunked_array([chunk for piece in pieces for chunk in piece.cast(pa.string()).chunks], pa.string())


def _comparable(piece: pa.ChunkedArray) -> pa.ChunkedArray:
    """A piece without what only its own file chose: a type for nothing but blanks, single precision, a dictionary."""
    if piece.null_count == len(piece):
        return pa.chunked_array([pa.nulls(len(piece))])
    if piece.type == pa.float32():
        return pa.chunked_array([pa.array(as_typed(piece.to_pandas(), None))])
    return piece.cast(piece.type.value_type) if pa.types.is_dictionary(piece.type) else piece


def _extract(columns: dict[str, pa.ChunkedArray], header: list[str]) -> Extract:
    extract = Extract({}, header)
    for name, column in columns.items():
        if pa.types.is_nested(column.type):
            extract.unreadable[name] = f"'{name}' holds lists or records. Give it one value in each row."
        else:
            is_bytes = pa.types.is_binary(column.type) or pa.types.is_large_binary(column.type)
            extract.columns[name] = TypedColumn((_decoded(column) if is_bytes else column).to_pandas())
    return extract


def _decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Some writers store text as bytes."""
    try:
        return column.cast(pa.large_string())
    except pa.ArrowInvalid:
        return column
