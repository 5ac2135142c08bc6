"""Finding the delimiter and the header of delimited text from its first lines."""

import csv
import io
import re
from dataclasses import dataclass
from itertools import islice

from ..header import HEADER_WITHIN, find_header
from ..wanted import Wanted

_DELIMITERS = ",;\t| "  # in order of preference
_SAMPLE_ROWS = 200  # at least so many rows under the header are looked at
_ROW_NAME = re.compile(r'"\d+".*[,;\t| ]-?[\d.]+[,;\t| ]')  # R quotes a row's number, and no other
_ENDLESS = "0"  # stands for a row that could not be read, and is no name
_BYTE_ORDER_MARK = "\ufeff"


@dataclass(frozen=True)
class Layout:
    """How a text file is laid out."""

    delimiter: str
    header: list[str]
    preamble: str  # the text up to the end of the header
    sample_rows: list[list[str]]  # the first rows under the header


def find_layout(text: str, wanted: Wanted, is_whole_file: bool) -> Layout:
    """The layout under the delimiter that gives the most convincing header."""
    lines = split_lines(text)
    if not is_whole_file:
        lines = lines[:-1]  # the last may be cut short

    best = Layout(",", header=[], preamble="", sample_rows=[])
    best_likeness = -1
    for delimiter in wanted.reading.delimiter or _DELIMITERS:
        # With no plan to go by, spaces would split any text into many names, so they are a last resort.
        if delimiter == " " and not wanted.names and best_likeness >= 2:
            continue
        rows, last_lines = _first_rows(lines, delimiter)
        match = find_header(rows, wanted)
        if not rows or match.likeness <= best_likeness:
            continue
        sample_rows = [row for row in rows[match.last_row + 1 :] if any(map(str.strip, row))]
        end = last_lines[match.last_row]
        header = _header_as_wide_as_rows(match.names, sample_rows, "".join(lines[end : end + 1]))
        preamble = "".join(lines[:end])
        best = Layout(delimiter, header, preamble, sample_rows)
        best_likeness = match.likeness
    return best


def split_lines(text: str) -> list[str]:
    """The lines with their endings. Unlike `str.splitlines`, only CR and LF end a line."""
    return io.StringIO(text, newline="").readlines()


def _first_rows(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The first rows under a delimiter, and the line on which each ends: a quoted field may span lines."""
    if delimiter == " ":
        stripped = (line.strip(_BYTE_ORDER_MARK + " \r\n") + "\n" for line in lines)
    else:
        stripped = (line.lstrip(_BYTE_ORDER_MARK) for line in lines)
    reader = csv.reader(stripped, delimiter=delimiter, skipinitialspace=True)
    rows = []
    last_lines = []
    try:
        for row in islice(reader, HEADER_WITHIN + _SAMPLE_ROWS):
            rows.append(row)
            last_lines.append(reader.line_num)
    except csv.Error:  # an endless field: the delimiter is wrong, or a quote is never closed
        rows.append([_ENDLESS])
        last_lines.append(reader.line_num)
    return rows, last_lines


def _header_as_wide_as_rows(header: list[str], rows: list[list[str]], first_line: str) -> list[str]:
    """Add or drop an empty name, if every row has one field more or fewer than the header."""
    widths = {len(row) for row in rows}
    if widths == {len(header) + 1}:
        if any(row[-1].strip() for row in rows) or _ROW_NAME.match(first_line):
            return ["", *header]  # R's row names start each row
        return [*header, ""]  # a delimiter ends each row
    if widths == {len(header) - 1} and not header[-1].strip():
        return header[:-1]  # a delimiter ends the header only
    return header
