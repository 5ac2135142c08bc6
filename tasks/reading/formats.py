"""Typed formats, each through its own library. The libraries are imported late, as most runs need none."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...estimators.core import labels
from ...estimators.core.errors import DataError, quoted, suggestion
from ...estimators.core.notes import Note
from ...estimators.outcomes.event_coding import require_event_label
from .numbers import decimal_mark
from .wanted import HEADER_WITHIN, Raw, Wanted, folded, require_within_size_limit

# The formats with value labels: pyreadstat's name for each file ending.
LABELLED = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por"}

_SAMPLE_ROWS = 200  # so many rows of a worksheet show its decimal mark


def read_columnar(path: Path, wanted: Wanted) -> Raw:
    """Read a Parquet file or folder, or a Feather file."""
    from pyarrow import dataset

    is_feather = path.suffix.lower() in (".feather", ".arrow") and path.is_file()
    data = dataset.dataset(path, format="feather" if is_feather else "parquet", partitioning="hive")
    header = data.schema.names
    positions = wanted.positions_in(header)
    require_within_size_limit(data.count_rows(), len(positions))
    columns = {name: dataset.field(header[position]) for name, position in positions.items()}
    table = data.to_table(columns=columns)
    fields = [field.with_type(pa.float64()) if pa.types.is_decimal(field.type) else field for field in table.schema]
    frame = table.cast(pa.schema(fields)).to_pandas(date_as_object=False, ignore_metadata=True)
    return Raw(frame, header, decimal=".")


def read_workbook(path: Path, wanted: Wanted) -> Raw:
    """Read the one sheet of an Excel or OpenDocument workbook that the plan means."""
    header, rows = _read_sheet(path, wanted)
    sample_texts = (cell for row in rows[:_SAMPLE_ROWS] for cell in row if isinstance(cell, str))
    decimal = wanted.reading.decimal or decimal_mark(sample_texts)
    columns = {}
    for name, position in wanted.positions_in(header).items():
        cells = pd.Series([row[position] for row in rows], dtype=object)
        is_text = cells.map(lambda cell: isinstance(cell, str) and cell != "").astype(bool)
        if is_text.any() or name in wanted.identifiers:
            mark = wanted.reading.decimal or decimal_mark(map(str, cells[is_text])) or decimal or "."
            columns[name] = cells.map(lambda cell, mark=mark: _cell_as_text(cell, mark))
        else:
            columns[name] = cells.mask(cells == "").infer_objects()
    return Raw(pd.DataFrame(columns), header, decimal)


def _read_sheet(path: Path, wanted: Wanted) -> tuple[list[str], list[list[Any]]]:
    """The chosen sheet's header, and the rows under it that are not empty."""
    from python_calamine import CalamineWorkbook

    # Given an open file, calamine tells the format by its content: endings are often wrong.
    with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
        matches = {}
        for name, sheet in sheets.items():
            first_rows = sheet.to_python(nrows=HEADER_WITHIN)
            matches[name] = wanted.find_header([list(map(labels.text, row)) for row in first_rows])
        likenesses = {name: match.likeness for name, match in matches.items()}
        chosen = _choose_table(likenesses, wanted, path)
        require_within_size_limit(sheets[chosen].height, sheets[chosen].width)
        table = sheets[chosen].to_python()[matches[chosen].row :]
    if not table:
        return [], []
    header = [labels.text(cell) for cell in table[0]]
    rows = [row for row in table[1:] if any(cell != "" for cell in row)]
    return header, rows


def _cell_as_text(cell: Any, mark: str) -> str:
    """Write a cell like the text cells of its column. A fraction gets a form that cannot pass for thousands."""
    if isinstance(cell, float) and not cell.is_integer():
        return f"{cell:.17e}".replace(".", mark)
    return labels.text(cell)


def read_labelled(path: Path, wanted: Wanted, catalog: Path | None) -> Raw:
    """Read a SAS, Stata or SPSS file. Declared missing codes become missing, and value labels categories."""
    import pyreadstat

    suffix = path.suffix.lower()
    read = getattr(pyreadstat, f"read_{LABELLED[suffix]}")
    options = {} if suffix == ".por" else {"encoding": wanted.reading.encoding}
    _, metadata = read(path, metadataonly=True, **options)
    header = metadata.column_names
    positions = wanted.positions_in(header)
    if not positions:
        return Raw(pd.DataFrame(), header)
    require_within_size_limit(metadata.number_rows, len(positions))

    file_names = {name: header[position] for name, position in positions.items()}
    frame, metadata = read(path, usecols=list(file_names.values()), dates_as_pandas_datetime=True, **options)
    value_labels = dict(metadata.variable_value_labels)
    if catalog:
        value_labels |= _catalog_labels(catalog, metadata.variable_to_label, wanted.reading.encoding)

    columns = {}
    partly_labelled = []
    for name, file_name in file_names.items():
        column = frame[file_name]
        words = value_labels.get(file_name, {})
        if name == wanted.event:
            require_event_label(name, str(words.get(1, "")))
        is_numeric = labels.is_numeric(column)
        present = column.dropna() if is_numeric else column[column != ""].dropna()
        has_label = present.isin(list(words))
        if has_label.any() and name not in (*wanted.numbers, *wanted.identifiers):
            if is_numeric and not has_label.all():
                partly_labelled.append(name)
            else:
                column = column.map(lambda value, words=words: words.get(value, value)).astype("category")
        columns[name] = column
    notes = [Note("partly_labelled", columns=tuple(partly_labelled))] if partly_labelled else []
    return Raw(pd.DataFrame(columns), header, decimal=".", notes=notes)


def _catalog_labels(catalog: Path, column_formats: dict[str, str], encoding: str | None) -> dict[str, dict[Any, str]]:
    """The value labels of each column whose SAS format is in the catalogue."""
    import pyreadstat

    _, metadata = pyreadstat.read_sas7bcat(catalog, encoding=encoding)
    by_format = {name.upper(): words for name, words in metadata.value_labels.items()}
    return {
        column: by_format[sas_format.upper()]
        for column, sas_format in column_formats.items()
        if sas_format.upper() in by_format
    }


def read_r(path: Path, wanted: Wanted) -> Raw:
    """Read the one data frame of an .rds or .RData file that the plan means."""
    import rdata

    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": _r_date_constructor("D"),
        "POSIXct": _r_date_constructor("s"),
    }
    encoding = wanted.reading.encoding or "utf-8"
    with warnings.catch_warnings():
        # rdata warns of R classes, such as a tibble's, that only wrap a data frame.
        warnings.simplefilter("ignore")
        content: Any = rdata.read_rds(path, constructor_dict=constructors, default_encoding=encoding)

    objects = content if isinstance(content, dict) else {path.stem: content}
    frames = {}
    for name, value in objects.items():
        if isinstance(value, pd.DataFrame):
            frames[str(name)] = value.rename(columns=str)
    likenesses = {name: wanted.header_likeness(list(frame.columns)) for name, frame in frames.items()}
    frame = frames[_choose_table(likenesses, wanted, path)]
    header = list(frame.columns)
    columns = {name: frame.iloc[:, position] for name, position in wanted.positions_in(header).items()}
    return Raw(pd.DataFrame(columns), header, decimal=".")


def _r_date_constructor(unit: Any) -> Callable[[Any, Any], Any]:
    """A converter for R's dates, which count days ("D") or seconds ("s") since 1970."""

    def construct(values: Any, _attributes: Any) -> Any:
        elapsed = np.ma.filled(np.ma.asarray(values, float), np.nan)
        return pd.to_datetime(elapsed, unit=unit)

    return construct


def _choose_table(likenesses: dict[str, int], wanted: Wanted, path: Path) -> str:
    """The name of the table that the plan names, or else of the one whose header matches it best."""
    if not likenesses:
        raise DataError(f"{path.name} holds no table.")
    names = list(likenesses)
    given = wanted.reading.sheet
    if given:
        matching = [name for name in names if folded(name) == folded(given)]
        if not matching:
            raise DataError(f"{path.name} has no table '{given}', but {quoted(names)}.{suggestion(given, names)}")
        return matching[0]

    highest = max(likenesses.values())
    best = [name for name in names if likenesses[name] == highest]
    if len(best) > 1 and highest > 0:
        raise DataError(f"In {path.name}, {quoted(best)} all have the plan's columns. Name one in `data.sheet`.")
    return best[0]
