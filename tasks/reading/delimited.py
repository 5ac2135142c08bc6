"""Delimited text. The first lines show the encoding, delimiter, header and decimal mark; Arrow reads the rest."""

import csv
import io
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from ...estimators.core.errors import DataError
from ...estimators.core.notes import Note
from ...schemas.text import encoding_of
from .numbers import MISSING_NUMBERS, decimal_mark
from .wanted import HEADER_WITHIN, Raw, Wanted, require_fits

_SAMPLE_BYTES = 2**20
_BLOCK_BYTES = 2**21  # holds the longest row; larger blocks leave the cache, and read half as fast


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: list[str]
    skipped: str  # the text up to the end of the header
    rows: list[list[str]]  # some of those under it


def read_delimited(path: Path, wanted: Wanted) -> Raw:
    with path.open("rb") as file:
        start = file.read(_SAMPLE_BYTES)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise DataError(
            f"{path.name} is a workbook or an archive, not text. Give it its own ending, such as .xlsx or .gz."
        )
    encoding = wanted.reading.encoding or encoding_of(start)
    if encoding:
        try:
            return _read(path, wanted, start, encoding)
        except UnicodeDecodeError:
            if wanted.reading.encoding or encoding != "utf-8":
                raise DataError(f"{path.name} is not in the encoding {encoding}. Set `data.encoding`.") from None
    if _mostly_utf8(start):
        raise DataError(f"{path.name} is UTF-8 with some bytes of another encoding. Export it again in one encoding.")
    try:
        raw = _read(path, wanted, start, "cp1252")
    except UnicodeDecodeError:
        raise DataError(
            f"{path.name} is neither Unicode nor Windows-1252. Set `data.encoding`, as in cp1250."
        ) from None
    raw.notes.append(Note("encoding_assumed"))
    return raw


def _mostly_utf8(start: bytes) -> bool:
    """Read as a code page, such a file would have all its accents garbled."""
    text = start.decode("utf-8", "replace")
    return len(text) - len(text.encode("ascii", "ignore")) > 2 * text.count("\ufffd")


def _read(path: Path, wanted: Wanted, start: bytes, encoding: str) -> Raw:
    text = start.decode(encoding, "ignore")
    layout = _find_layout(text, wanted, whole=len(start) < _SAMPLE_BYTES)
    if not (chosen := wanted.choose(layout.header)):
        return Raw(pd.DataFrame(), layout.header)
    require_fits(path.stat().st_size * text.count("\n") // len(start), len(chosen))
    decimal = wanted.reading.decimal or decimal_mark(cell for row in layout.rows for cell in row)
    decimal = decimal or ("." if layout.delimiter == "," else None)
    exact = [k for name, k in chosen.items() if name in (*wanted.identifiers, *wanted.reading.as_written)]
    if decimal is None:  # 1.234 may be a thousand and more, so the cleaning must see how numbers were written
        exact = list(chosen.values()) if layout.delimiter == ";" else exact
    reader = _read_aligned if layout.delimiter == " " else _read_arrow
    frame = reader(path, layout, encoding, sorted(set(chosen.values())), exact, decimal or ".")
    return Raw(pd.DataFrame({name: frame[str(k)] for name, k in chosen.items()}, copy=False), layout.header, decimal)


def _find_layout(text: str, wanted: Wanted, whole: bool) -> Layout:
    best, lines = (-1, Layout(",", [], "", [])), io.StringIO(text, newline="").readlines()[: None if whole else -1]
    for delimiter in wanted.reading.delimiter or ",;\t| ":
        stripped = (line.lstrip("\ufeff") if delimiter != " " else line.strip("\ufeff \r\n") + "\n" for line in lines)
        reader, records = csv.reader(stripped, delimiter=delimiter, skipinitialspace=True), []
        try:
            records.extend((row, reader.line_num) for row in islice(reader, HEADER_WITHIN + 200))
        except csv.Error:  # an endless field, under the wrong delimiter
            continue
        at, score = wanted.find_header([row for row, _ in records])
        if not records or score <= best[0]:
            continue
        header, rows = records[at][0], [row for row, _ in records[at + 1 :] if any(map(str.strip, row))]
        widths = {len(row) for row in rows}
        if widths == {len(header) + 1}:  # a delimiter ends each row, or R's row names start it
            header = [*header, ""] if not any(row[-1].strip() for row in rows) else ["", *header]
        elif widths == {len(header) - 1} and not header[-1].strip():
            header = header[:-1]
        if delimiter != " " or wanted.names or best[0] < 2:
            best = score, Layout(delimiter, header, "".join(lines[: records[at][1]]), rows)
    return best[1]


def _read_arrow(
    path: Path, layout: Layout, encoding: str, used: list[int], exact: list[int], decimal: str
) -> pd.DataFrame:
    top = csv.reader(io.StringIO(layout.skipped), delimiter=layout.delimiter)
    if any(cell.lstrip().startswith('"') for row in top for cell in row):  # Arrow would keep quotes after a space
        return _read_aligned(path, layout, encoding, used, exact, decimal)
    ragged: list[int] = []

    def on_ragged(row: Any) -> str:
        if not row.text.strip(layout.delimiter + ' \t"\x1a\xa0'):
            return "skip"
        ragged.append(row.actual_columns)
        return "error"

    names, lines = [str(k) for k in range(len(layout.header))], len(io.StringIO(layout.skipped, newline="").readlines())
    reading = pyarrow.csv.ReadOptions(column_names=names, skip_rows=lines, encoding=encoding, block_size=_BLOCK_BYTES)
    parsing = pyarrow.csv.ParseOptions(
        delimiter=layout.delimiter, newlines_in_values=True, invalid_row_handler=on_ragged
    )
    conversion = pyarrow.csv.ConvertOptions(
        include_columns=[str(k) for k in used],
        column_types={str(k): pa.binary() for k in exact},
        null_values=sorted(MISSING_NUMBERS | {text.upper() for text in MISSING_NUMBERS} | {"NaN"}),
        decimal_point=decimal,
    )
    if not layout.rows:
        return pd.DataFrame(columns=names)
    try:
        table = pyarrow.csv.read_csv(path, read_options=reading, parse_options=parsing, convert_options=conversion)
    except pa.ArrowInvalid:
        if not ragged:
            raise
        raise _ragged(path, ragged[0], layout) from None
    try:
        table = table.cast(pa.schema(f.with_type(pa.string()) if f.type == pa.binary() else f for f in table.schema))
    except pa.ArrowInvalid:
        raise UnicodeDecodeError(encoding, b"", 0, 1, "not valid further down") from None
    return table.to_pandas(date_as_object=False, split_blocks=True, self_destruct=True)


def _read_aligned(
    path: Path, layout: Layout, encoding: str, used: list[int], exact: list[int], decimal: str
) -> pd.DataFrame:
    """Text with spaces between or before its fields, which pandas allows for."""
    with path.open(encoding=encoding, newline="") as file:
        file.read(len(layout.skipped))
        separator, names = (
            r"\s+" if layout.delimiter == " " else layout.delimiter,
            [str(k) for k in range(len(layout.header))],
        )
        try:
            frame = pd.read_csv(
                file, sep=separator, header=None, dtype=str, keep_default_na=False, skipinitialspace=True
            )
        except pd.errors.ParserError:
            raise _ragged(path, None, layout) from None
    # Between spaces an empty field cannot be written, so a short row would shift its values in silence.
    if frame.shape[1] != len(names) or (layout.delimiter == " " and (frame.iloc[:, -1].fillna("") == "").any()):
        raise _ragged(path, None, layout)
    return frame.set_axis(names, axis=1)


def _ragged(path: Path, fields: int | None, layout: Layout) -> DataError:
    return DataError(
        f"{path.name} has a row of {fields or 'another number of'} fields under a header of {len(layout.header)}. "
        "Remove notes under the table, quote text that holds the delimiter, and check that the file is complete."
    )
