"""Finding the line at which delimited text goes wrong: a stray quote, or a row of another width."""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ....estimators.core.errors import DataError, counted
from ..numbers import looks_numeric
from .layout import Layout, split_lines

_BLOCK_BYTES = 2**19
_LONGEST_FIELD = 2**31 - 1
_REMEDY = "Remove that quote, or export the file again with its text properly quoted."


def may_have_lost_rows(path: Path, layout: Layout, n_rows: int) -> bool:
    """Whether the file has quotes, and lines that did not each become a row. This is much quicker than the search."""
    n_lines = 0
    has_quote = False
    line_end = b"\n" if layout.preamble.endswith("\n") else b"\r"
    tail = b""
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            n_lines += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(line_end)))  # quicker than `count`
            has_quote = has_quote or b'"' in block
            tail = block
    n_lines += 1 - tail[len(tail.rstrip()) :].count(line_end)
    return has_quote and n_lines != len(split_lines(layout.preamble)) + n_rows


def require_closed_quotes(path: Path, encoding: str, layout: Layout) -> None:
    """Refuse a quote that takes in the rows after it. Text that really spans lines does not look like rows."""
    for number, lines, _ in _records(path, encoding, layout):
        if len(lines) > 1 and _are_rows(lines, layout):
            raise DataError(
                f"In {path.name}, a quote on line {number:,} is not closed, and takes in later rows. {_REMEDY}"
            )


def ragged_row_error(path: Path, encoding: str, layout: Layout) -> DataError:
    """The error for the first row whose number of fields is not the header's."""
    require_closed_quotes(path, encoding, layout)
    width = len(layout.header)
    where = "a row of another number of fields"
    for number, lines, fields in _records(path, encoding, layout):
        if len(fields) != width and any(field.strip(" \x1a\xa0") for field in fields):
            if len(lines) > 1:
                return DataError(
                    f"In {path.name}, a quote on line {number:,} is not closed where it should be. {_REMEDY}"
                )
            where = f"on line {number:,} a row of {counted(len(fields), 'field')}"
            break
    return DataError(
        f"{path.name} has {where} under a header of {width}. "
        "Remove notes under the table, quote text that holds the delimiter, and check that the file is complete."
    )


def _records(path: Path, encoding: str, layout: Layout) -> Iterator[tuple[int, list[str], list[str]]]:
    """Each record under the header: the number of its first line, its lines, and its fields."""
    lines: list[str] = []
    number = len(split_lines(layout.preamble)) + 1

    def remembered(file: Iterator[str]) -> Iterator[str]:
        for line in file:
            lines.append(line)
            yield line.strip(" \r\n") + "\n" if layout.delimiter == " " else line

    usual_limit = csv.field_size_limit(_LONGEST_FIELD)
    try:
        with path.open(encoding=encoding, errors="replace", newline="") as file:
            file.read(len(layout.preamble))
            for fields in csv.reader(remembered(file), delimiter=layout.delimiter, skipinitialspace=True):
                yield number, lines, fields
                number += len(lines)
                lines.clear()
    finally:
        csv.field_size_limit(usual_limit)


def _are_rows(lines: list[str], layout: Layout) -> bool:
    """Whether a record's first line is a whole row without the others, and one of those is too."""
    width = len(layout.header)
    if len(_split(lines[0], layout, by_quotes=False)) < width:
        return False
    sample = [row for row in layout.sample_rows if len(row) == width]
    is_numeric = [2 * sum(looks_numeric(row[k]) for row in sample) > len(sample) for k in range(width)]

    def is_row(fields: list[str]) -> bool:
        numbers = [looks_numeric(field) for field, expected in zip(fields, is_numeric, strict=False) if expected]
        return len(fields) == width and (any(numbers) or not numbers)

    return any(is_row(_split(line, layout, by_quotes)) for line in lines[1:] for by_quotes in (True, False))


def _split(line: str, layout: Layout, by_quotes: bool) -> list[str]:
    quoting = csv.QUOTE_MINIMAL if by_quotes else csv.QUOTE_NONE
    rows = csv.reader([line.strip(" \r\n")], delimiter=layout.delimiter, quoting=quoting, skipinitialspace=True)
    return next(rows, [])
