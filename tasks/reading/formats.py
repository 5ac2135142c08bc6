"""Typed formats, each through its own library. The libraries are imported late, as most runs need none of them."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...estimators.core import labels
from ...estimators.core.errors import DataError, quoted, suggestion
from ...estimators.core.notes import Note
from .numbers import decimal_mark
from .wanted import HEADER_WITHIN, Raw, Wanted, folded, require_fits

LABELLED = {".sas7bdat": "sas7bdat", ".xpt": "xport", ".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por"}


def read_columnar(path: Path, wanted: Wanted) -> Raw:
    from pyarrow import dataset

    kind = "feather" if path.suffix.lower() in (".feather", ".arrow") and path.is_file() else "parquet"
    data = dataset.dataset(path, format=kind, partitioning="hive")
    header = data.schema.names
    chosen = wanted.choose(header)
    require_fits(data.count_rows(), len(chosen))
    table = data.to_table(columns={name: dataset.field(header[k]) for name, k in chosen.items()})
    numbers = pa.schema(f.with_type(pa.float64()) if pa.types.is_decimal(f.type) else f for f in table.schema)
    return Raw(table.cast(numbers).to_pandas(date_as_object=False, ignore_metadata=True), header, ".")


def read_workbook(path: Path, wanted: Wanted) -> Raw:
    from python_calamine import CalamineWorkbook

    with (
        path.open("rb") as file,
        CalamineWorkbook.from_filelike(file) as book,
    ):  # by its content: endings are often wrong
        sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
        found = {
            name: wanted.find_header([list(map(labels.text, row)) for row in sheet.to_python(nrows=HEADER_WITHIN)])
            for name, sheet in sheets.items()
        }
        name = _pick({name: score for name, (_, score) in found.items()}, wanted, path)
        require_fits(sheets[name].height, sheets[name].width)
        header, *rows = sheets[name].to_python()[found[name][0] :] or [[]]
    header = list(map(labels.text, header))
    rows = [row for row in rows if any(cell != "" for cell in row)]
    columns, typed = {}, (cell for row in rows[:200] for cell in row if isinstance(cell, str))
    decimal = wanted.reading.decimal or decimal_mark(typed)
    for column, k in wanted.choose(header).items():
        cells = pd.Series([row[k] for row in rows], dtype=object)
        is_text = cells.map(lambda cell: isinstance(cell, str) and cell != "").astype(bool)
        if not is_text.any() and column not in wanted.identifiers:
            cells = cells.mask(cells == "").infer_objects()
        else:  # real numbers among typed ones are written out alike, in a form that cannot pass for thousands
            mark = wanted.reading.decimal or decimal_mark(map(str, cells[is_text])) or decimal or "."
            cells = cells.map(lambda cell, mark=mark: _as_typed(cell, mark))
        columns[column] = cells
    return Raw(pd.DataFrame(columns), header, decimal)


def _as_typed(cell: Any, mark: str) -> str:
    if isinstance(cell, float) and not cell.is_integer():
        return f"{cell:.17e}".replace(".", mark)
    return labels.text(cell)


def read_labelled(path: Path, wanted: Wanted, catalog: Path | None) -> Raw:
    """SAS, Stata and SPSS. Declared missing codes become missing, and value labels become categories."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{LABELLED[path.suffix.lower()]}")
    encoding = wanted.reading.encoding
    options = {} if path.suffix.lower() == ".por" else {"encoding": encoding}
    meta = read(path, metadataonly=True, **options)[1]
    header = meta.column_names
    if not (chosen := wanted.choose(header)):
        return Raw(pd.DataFrame(), header)
    require_fits(meta.number_rows, len(chosen))
    frame, meta = read(path, usecols=[header[k] for k in chosen.values()], dates_as_pandas_datetime=True, **options)
    meanings = dict(meta.variable_value_labels)
    if catalog:
        formats = {
            name.upper(): values
            for name, values in pyreadstat.read_sas7bcat(catalog, encoding=encoding)[1].value_labels.items()
        }
        meanings |= {
            name: formats[key.upper()] for name, key in meta.variable_to_label.items() if key.upper() in formats
        }
    columns, partly = {}, []
    for name, k in chosen.items():
        column, words = frame[header[k]], meanings.get(header[k], {})
        present = column.dropna() if labels.is_numeric(column) else column[column != ""].dropna()
        covered = present.isin(list(words))
        if covered.any() and name not in (*wanted.numbers, *wanted.identifiers):
            if covered.all() or not labels.is_numeric(column):
                column = column.map(lambda value, words=words: words.get(value, value)).astype("category")
            else:
                partly.append(name)
        columns[name] = column
    return Raw(pd.DataFrame(columns), header, ".", [Note("partly_labelled", columns=tuple(partly))] if partly else [])


def read_r(path: Path, wanted: Wanted) -> Raw:
    import rdata

    def since_1970(unit: Any) -> Any:
        return lambda values, _: pd.to_datetime(np.ma.filled(np.ma.asarray(values, float), np.nan), unit=unit)

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": since_1970("D"), "POSIXct": since_1970("s")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of R classes, such as a tibble's, that only wrap a data frame
        content: Any = rdata.read_rds(
            path, constructor_dict=classes, default_encoding=wanted.reading.encoding or "utf-8"
        )
    objects = content if isinstance(content, dict) else {path.stem: content}
    frames = {
        str(name): value.rename(columns=str) for name, value in objects.items() if isinstance(value, pd.DataFrame)
    }
    frame = frames[_pick({name: wanted.score(list(value)) for name, value in frames.items()}, wanted, path)]
    header = list(frame.columns)
    return Raw(pd.DataFrame({name: frame.iloc[:, k] for name, k in wanted.choose(header).items()}), header, ".")


def _pick(scores: dict[str, int], wanted: Wanted, path: Path) -> str:
    """The one table in a file of several."""
    if not scores:
        raise DataError(f"{path.name} holds no table.")
    if given := wanted.reading.sheet:
        for name in (name for name in scores if folded(name) == folded(given)):
            return name
        raise DataError(f"{path.name} has no table '{given}', but {quoted(scores)}.{suggestion(given, scores)}")
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise DataError(f"In {path.name}, {quoted(best)} all have the plan's columns. Name one in `data.sheet`.")
    return best[0]
