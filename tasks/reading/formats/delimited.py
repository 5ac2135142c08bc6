"""Delimited text. The first lines show the encoding, layout and decimal mark; Arrow reads the rest."""

import csv
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ....estimators.columns.typed_column import TypedColumn
from ....estimators.core.errors import DataError
from ....estimators.core.notes import Note
from ....schemas.text import encoding_of
from ..numbers import MISSING_WORDS, decimal_mark
from ..wanted import Raw, Wanted, means, require_within_size_limit
from .layout import Layout, find_layout, split_lines
from .lines import may_have_lost_rows, ragged_row_error, require_closed_quotes

_SAMPLE_BYTES = 2**20
_BLOCK_BYTES = 2**21  # holds the longest row; larger blocks leave the cache, and read half as fast
_BINARY_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # zip or xlsx, xls, gzip
_BLANK_CHARACTERS = ' \t"\x1a\xa0'  # \x1a is the end-of-file mark of DOS
_NULL_VALUES = sorted(MISSING_WORDS | {text.upper() for text in MISSING_WORDS} | {"", "NaN"})


def read_delimited(path: Path, wanted: Wanted) -> Raw:
    """Read a text file in the plan's encoding, else the one that it shows, else Windows-1252."""
    with path.open("rb") as file:
        sample = file.read(_SAMPLE_BYTES)
    if sample.startswith(_BINARY_SIGNATURES):
        raise DataError(
            f"{path.name} is a workbook or an archive, not text. Give it its own ending, such as .xlsx or .gz."
        )

    encoding = wanted.reading.encoding or encoding_of(sample)
    if encoding:
        try:
            return _read(path, wanted, sample, encoding)
        except UnicodeDecodeError:
            # UTF-8 that was guessed from the sample may turn out to be a code page further down.
            if wanted.reading.encoding or encoding != "utf-8":
                raise DataError(f"{path.name} is not in the encoding {encoding}. Set `data.encoding`.") from None

    if _is_mostly_utf8(sample):  # read as a code page, it would have all its accents garbled
        raise DataError(f"{path.name} is UTF-8 with some bytes of another encoding. Export it again in one encoding.")
    try:
        raw = _read(path, wanted, sample, "cp1252")
    except UnicodeDecodeError:
        message = f"{path.name} is neither Unicode nor Windows-1252. Set `data.encoding`, as in cp1250."
        raise DataError(message) from None
    raw.notes.append(Note("encoding_assumed"))
    return raw


def _is_mostly_utf8(sample: bytes) -> bool:
    """Whether most of the characters beyond ASCII are valid UTF-8."""
    text = sample.decode("utf-8", "replace")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    invalid = text.count("\ufffd")
    return beyond_ascii > 2 * invalid


def _read(path: Path, wanted: Wanted, sample: bytes, encoding: str) -> Raw:
    """Read the wanted columns in one encoding. Raises `UnicodeDecodeError` if it is the wrong one."""
    text = sample.decode(encoding, "ignore")
    layout = find_layout(text, wanted, is_whole_file=len(sample) < _SAMPLE_BYTES)
    positions = wanted.positions_in(layout.header)
    if not positions:
        return Raw({}, layout.header)
    estimated_rows = path.stat().st_size * text.count("\n") // len(sample)
    require_within_size_limit(estimated_rows, len(positions))

    decimal = wanted.reading.decimal or decimal_mark(cell for row in layout.sample_rows for cell in row)
    if decimal is None and layout.delimiter == ",":
        decimal = "."
    as_text = [k for name, k in positions.items() if not _is_measurement(name, k, wanted, layout, decimal)]

    file = _TextFile(path, encoding, layout)
    if layout.delimiter == " " or _has_quoted_field_after_space(layout):
        frame = file.read_with_pandas()
    else:
        frame = file.read_with_arrow(sorted(set(positions.values())), as_text, decimal or ".")
    if may_have_lost_rows(path, layout, len(frame)):
        require_closed_quotes(path, encoding, layout)
    columns = {name: TypedColumn(frame[str(position)]) for name, position in positions.items()}
    if decimal is None and layout.delimiter != ";":  # where semicolons are used, 1.234 may be a thousand and more
        columns = {name: _with_point_if_no_comma(column) for name, column in columns.items()}
    return Raw(columns, layout.header, decimal)


def _with_point_if_no_comma(column: TypedColumn) -> TypedColumn:
    has_comma = column.values.dtype == "str" and column.values.str.contains(",", regex=False).any()
    return column if has_comma else replace(column, decimal=".")


def _is_measurement(name: str, position: int, wanted: Wanted, layout: Layout, decimal: str | None) -> bool:
    """Whether Arrow may read a column as numbers, which is quicker. It would lose a code's zeros, or a time's zone."""
    by_use = (*wanted.identifiers, *wanted.categories, *wanted.texts, *wanted.dates, *wanted.looked_for)
    if decimal is None or name in by_use or any(means(key, name, layout.header) for key in wanted.reading.as_written):
        return False
    cells = [row[position] for row in layout.sample_rows if position < len(row) and row[position] not in _NULL_VALUES]
    number = re.compile(rf"-?(0|[1-9][0-9]{{0,14}})({re.escape(decimal)}[0-9]+)?([eE][-+]?[0-9]+)?")
    return any(decimal in cell for cell in cells) and all(map(number.fullmatch, cells))


def _has_quoted_field_after_space(layout: Layout) -> bool:
    """Whether the header is written as `a, "b"`, of which Arrow would keep the quotes."""
    rows = csv.reader(split_lines(layout.preamble), delimiter=layout.delimiter)
    return any(cell.lstrip().startswith('"') for row in rows for cell in row)


@dataclass(frozen=True)
class _TextFile:
    """A text file of known encoding and layout. Its readers name the columns "0", "1" and so on."""

    path: Path
    encoding: str
    layout: Layout

    @property
    def _column_names(self) -> list[str]:
        return [str(position) for position in range(len(self.layout.header))]

    def read_with_arrow(self, used: list[int], as_text: list[int], decimal: str) -> pd.DataFrame:
        """Read the columns at the positions `used`, inferring the types of all but `as_text`."""
        if not self.layout.sample_rows:
            return pd.DataFrame(columns=self._column_names)

        def on_ragged_row(row: Any) -> str:
            return "error" if row.text.strip(self.layout.delimiter + _BLANK_CHARACTERS) else "skip"

        reading = pyarrow.csv.ReadOptions(
            column_names=self._column_names,
            skip_rows=len(split_lines(self.layout.preamble)),
            encoding=self.encoding,
            block_size=_BLOCK_BYTES,
        )
        parsing = pyarrow.csv.ParseOptions(
            delimiter=self.layout.delimiter,
            newlines_in_values=True,
            invalid_row_handler=on_ragged_row,
        )
        conversion = pyarrow.csv.ConvertOptions(
            include_columns=[str(position) for position in used],
            column_types={str(position): pa.binary() for position in as_text},
            null_values=_NULL_VALUES,
            decimal_point=decimal,
        )
        try:
            table = pyarrow.csv.read_csv(
                self.path, read_options=reading, parse_options=parsing, convert_options=conversion
            )
        except pa.ArrowInvalid:
            raise self._ragged_error() from None
        table = self._decoded(table)
        return table.to_pandas(date_as_object=False, split_blocks=True, self_destruct=True)

    def _decoded(self, table: pa.Table) -> pa.Table:
        """Turn columns of bytes into text. Arrow also leaves as bytes any column that it cannot decode."""
        fields = [field.with_type(pa.string()) if field.type == pa.binary() else field for field in table.schema]
        try:
            return table.cast(pa.schema(fields))
        except pa.ArrowInvalid:
            raise UnicodeDecodeError(self.encoding, b"", 0, 1, "not valid further down") from None

    def read_with_pandas(self) -> pd.DataFrame:
        """Read every column as text. Unlike Arrow, pandas allows for spaces between or before fields."""
        space_delimited = self.layout.delimiter == " "
        separator = r"\s+" if space_delimited else self.layout.delimiter
        with self.path.open(encoding=self.encoding, newline="") as file:
            file.read(len(self.layout.preamble))
            try:
                frame = pd.read_csv(
                    file, sep=separator, header=None, dtype=str, keep_default_na=False, skipinitialspace=True
                )
            except pd.errors.EmptyDataError:
                return pd.DataFrame(columns=self._column_names)
            except pd.errors.ParserError:
                raise self._ragged_error() from None
        if frame.shape[1] != len(self.layout.header):
            raise self._ragged_error()
        # Between spaces an empty field cannot be written, so a short row would shift its values in silence.
        if space_delimited and (frame.iloc[:, -1].fillna("") == "").any():
            raise self._ragged_error()
        return frame.set_axis(self._column_names, axis=1)

    def _ragged_error(self) -> DataError:
        return ragged_row_error(self.path, self.encoding, self.layout)
