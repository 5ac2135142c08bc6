"""From a reader's columns to the table that is analysed, with what its codes mean kept beside it."""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import pandas as pd
import pyarrow as pa

from ...estimators.columns.labels import Label
from ...estimators.columns.typed_column import TypedColumn
from ...estimators.core.errors import DataError, PlanError, suggestion
from ...estimators.core.notes import Note
from .cleaning import ColumnCleaner
from .value_labels import as_analysed
from .wanted import Raw, Wanted, folded


@dataclass(frozen=True)
class Extract:
    """The cleaned columns of a data file, and the warnings from reading it."""

    frame: pd.DataFrame  # the wanted columns that exist, under the plan's names, as the analysis takes them
    header: list[str]  # those names, and the file's others
    notes: tuple[Note, ...]
    codes: pd.DataFrame = field(default_factory=pd.DataFrame)  # the stored values of those that it takes otherwise
    labels: dict[str, dict[Label, str]] = field(default_factory=dict)  # by column, then by code
    missing: dict[str, tuple[tuple[Label, Label], ...]] = field(default_factory=dict)  # the file's and the plan's
    worded: tuple[str, ...] = ()  # the columns that it takes by their labels
    unreadable: dict[str, str] = field(default_factory=dict)  # why columns that no plan names are left out
    table_rows: dict[str, int] = field(default_factory=dict)  # of each file that a query joined

    def typed(self, name: str) -> TypedColumn:
        """A column's stored values, with their labels."""
        values = (self.codes if name in self.codes else self.frame)[name]
        return TypedColumn(values, self.labels.get(name, {}), self.missing.get(name, ()))


def interpret(raw: Raw, wanted: Wanted) -> Extract:
    """Clean each of a reader's columns. A fault in one that is not named only leaves it out."""
    frame, codes, value_labels, missing, worded = {}, {}, {}, {}, []
    notes, unreadable = list(raw.notes), dict(raw.unreadable)
    cleaners = {name: ColumnCleaner(name, wanted, raw.header, raw.decimal) for name in raw.columns}
    with ThreadPoolExecutor(pa.cpu_count()) as pool:  # most of the work is Arrow's, which releases Python's lock
        cleaned = {name: pool.submit(cleaners[name].clean, stored) for name, stored in raw.columns.items()}
    for name, cleaner in cleaners.items():
        try:
            column = cleaned[name].result()
        except DataError as error:
            unreadable[name] = str(error)
            continue
        analysed = as_analysed(column, wanted, cleaner.as_written)
        frame[name] = analysed.values
        if analysed.values is not column.values:
            codes[name] = column.values
        if column.labels:
            value_labels[name] = dict(column.labels)
        if column.missing:
            missing[name] = column.missing
        if analysed.worded:
            worded.append(name)
        if name in wanted.names or not wanted.names:
            notes += cleaner.notes + analysed.notes
    if faults := [reason for name, reason in unreadable.items() if name in wanted.names]:
        raise DataError("\n".join(faults))
    return Extract(
        frame=pd.DataFrame(frame, copy=False),
        header=list(dict.fromkeys([*frame, *raw.header])),
        notes=gathered(notes),
        codes=pd.DataFrame(codes, copy=False),
        labels=value_labels,
        missing=missing,
        worded=tuple(worded),
        unreadable=unreadable,
    )


def gathered(notes: Iterable[Note]) -> tuple[Note, ...]:
    """The notes, with those that differ only in their `columns` made one."""
    alike: dict[str, Note] = {}
    for note in notes:
        key = repr((note.name, note.facts | {"columns": None}))
        if key in alike and "columns" in note.facts:
            columns = tuple(dict.fromkeys(alike[key].facts["columns"] + note.facts["columns"]))
            note = replace(note, facts=note.facts | {"columns": columns})
        alike[key] = note
    return tuple(sorted(alike.values(), key=lambda note: note.name))


def require_known_columns(header: Sequence[str], wanted: Wanted) -> None:
    """Refuse a reading setting that names no column."""
    # The wanted names count as known, because the absence of a needed column is reported later.
    known = {folded(name) for name in (*header, *wanted.names, "*")}
    for name in (*wanted.reading.missing_values, *wanted.reading.as_written):
        if folded(name) not in known:
            raise PlanError(f"`data` names '{name}', which is not a column.{suggestion(name, header)}")
