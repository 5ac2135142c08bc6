"""Reading the columns that a plan uses from a registry file."""

import csv
import warnings
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from ..estimators.errors import DataError, quoted
from ..estimators.options import Options
from ..estimators.specification import Specification
from ..estimators.terms import used_columns
from ..estimators.terms.grammar import valid_terms

_MISSING = ["", "NA", "N/A", "NaN", "nan", "NULL", "."]


class Wanted(Options):
    """The part of a plan that decides what is read."""

    identifiers: tuple[str, ...]
    numbers: tuple[str, ...]
    others: tuple[str, ...]
    terms: tuple[str, ...]

    @classmethod
    def by(cls, specification: Specification) -> "Wanted":
        outcome = specification.outcome
        return cls(
            identifiers=tuple(filter(None, (specification.id, specification.cluster))),
            numbers=tuple(
                filter(
                    None,
                    (
                        outcome.column,
                        outcome.exposure,
                        outcome.event,
                        specification.weight,
                        *(s.reached for s in specification.stages),
                    ),
                )
            ),
            others=tuple(specification.roles.values()),
            terms=tuple(text for stage in specification.stages for text in stage.terms),
        )

    def among(self, header: Collection[str]) -> list[str]:
        lagged = (lag.source for term in valid_terms(self.terms, header) for lag in term.lags)
        names = {*self.identifiers, *self.numbers, *self.others, *used_columns(self.terms, header), *lagged}
        chosen = [name for name in header if name in names]
        if repeated := [name for name, count in Counter(chosen).items() if count > 1]:
            raise DataError(f"The data have more than one column called {quoted(repeated)}. Rename the copies.")
        return chosen


Reader = Callable[[Path, Wanted], tuple[pd.DataFrame, list[str]]]


def read_table(path: Path, wanted: Wanted) -> tuple[pd.DataFrame, list[str]]:
    """The wanted columns that exist, and the names of all the file's columns."""
    reader = _READERS.get(path.suffix.lower())
    if reader is None:
        raise DataError(f"Cannot read {path.name}: the name must end in one of {quoted(_READERS)}.")
    try:
        frame, header = reader(path, wanted)
    except (DataError, OSError, MemoryError):
        raise
    except Exception as error:  # a reader's own message may quote a patient's row
        raise DataError(
            f"{path.name} is damaged, or is not a {path.suffix} file ({type(error).__name__}). Export it again."
        ) from None
    if frame.columns.empty:
        raise DataError(f"{path.name} has none of the plan's columns. Its first line must hold their names.")
    if frame.empty:
        raise DataError(f"{path.name} has no rows. Export it again.")
    return frame.reset_index(drop=True), header


def _read_text(path: Path, wanted: Wanted) -> tuple[pd.DataFrame, list[str]]:
    not_utf8 = DataError(f"{path.name} is not UTF-8 text. Save it as CSV UTF-8.")
    with path.open("rb") as file:
        try:
            first_line = file.readline(2**22).decode("utf-8-sig").partition("\r")[0]
        except UnicodeDecodeError:
            raise not_utf8 from None
    delimiter = max(",;\t|", key=first_line.count)
    delimiter = delimiter if delimiter in first_line else " "
    header = next(csv.reader([first_line], delimiter=delimiter), [])
    if not (names := wanted.among(header)):
        return pd.DataFrame(), header
    ragged: list[Any] = []

    def note_ragged(row: Any) -> str:
        ragged.append(row)
        return "error"

    conversion = pyarrow.csv.ConvertOptions(
        include_columns=names,
        column_types=dict.fromkeys(wanted.identifiers, pa.string()),  # 007 is not 7
        null_values=_MISSING,
        strings_can_be_null=True,
    )
    parsing = pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, invalid_row_handler=note_ragged)
    try:
        table = pyarrow.csv.read_csv(path, parse_options=parsing, convert_options=conversion)
    except pa.ArrowInvalid:
        if not ragged:
            raise
        raise DataError(
            f"{path.name} has a row of {ragged[0].actual_columns} fields under a header of {len(header)}. "
            "Put quotes around text that contains the separator, and check that the file is complete."
        ) from None
    if pa.binary() in table.schema.types:
        raise not_utf8
    return table.to_pandas(date_as_object=False), header


def _read_parquet(path: Path, wanted: Wanted) -> tuple[pd.DataFrame, list[str]]:
    with pq.ParquetFile(path) as file:
        header = file.schema_arrow.names
        table = file.read(wanted.among(header))
    numbers = [f.with_type(pa.float64()) if pa.types.is_decimal(f.type) else f for f in table.schema]
    return table.cast(pa.schema(numbers)).to_pandas(date_as_object=False, ignore_metadata=True), header


def _read_stata(path: Path, wanted: Wanted) -> tuple[pd.DataFrame, list[str]]:
    with pd.read_stata(path, iterator=True) as reader:
        header = list(reader.variable_labels())
    names = wanted.among(header)
    frame = pd.read_stata(path, columns=names, convert_categoricals=False).replace("", None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        labelled = pd.read_stata(path, columns=[name for name in names if name not in wanted.numbers])
    for name, column in labelled.items():
        # A label on some values only, such as 99 for "unknown", leaves a column numeric.
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype == "str":
            frame[name] = column
    return frame, header


_READERS: dict[str, Reader] = {
    ".csv": _read_text,
    ".tsv": _read_text,
    ".txt": _read_text,
    ".parquet": _read_parquet,
    ".dta": _read_stata,
}
