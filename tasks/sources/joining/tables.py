"""A file as a query sees it, and what the query's result keeps or loses of the files."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa

from ....estimators.columns import labels
from ....estimators.columns.numbers import as_numbers
from ....estimators.columns.typed_column import TypedColumn
from ....estimators.core.errors import DataError, PlanError, Rows
from ....estimators.core.notes import Note
from ...reading import Extract, Wanted
from ...reading.extract import interpret
from ...reading.wanted import Raw, folded
from ..source import Source
from .query import Query

_TRIAL_ROWS = 100_000
_SHARE_OF_NUMBERS = 0.1  # text with more numbers than this is likely a laboratory's results


@dataclass(frozen=True)
class Table:
    """One file's columns that the query or the plan may mean, under the file's own names."""

    columns: pa.Table  # cleaned, and with codes in place of labels
    codings: dict[str, TypedColumn]  # without their values, by name in lower case
    header: list[str]
    notes: tuple[Note, ...]

    @classmethod
    def read(cls, name: str, source: Source, sheet: str | None, query: Query, by_plan: Wanted) -> Self:
        """Read and clean a file."""
        wanted = _wanted_of_table(name, sheet, query, by_plan)
        raw = source.read_raw(wanted)
        positions = wanted.positions_in(raw.header, agree=lambda _: True)
        header, extract = raw.header, interpret(raw, wanted)
        del raw
        typed: dict[str, TypedColumn] = {}
        for column in map(str, extract.frame):
            file_name = labels.tidy(header[positions[column]]) if column in positions else column
            typed.setdefault(file_name, extract.typed(column))
        for file_name, column in typed.items():
            if file_name.lower() in query.ranked_columns and column.name not in wanted.identifiers:
                _refuse_numbers_as_text(column.values, name)
        columns = pa.table({file_name: _for_sql(column.values) for file_name, column in typed.items()})
        codings = {file_name.lower(): replace(column, values=pd.Series()) for file_name, column in typed.items()}
        return cls(columns, codings, header, extract.notes)


def _wanted_of_table(name: str, sheet: str | None, query: Query, by_plan: Wanted) -> Wanted:
    """A column that the query renames is read as the plan uses it under its new name."""
    spellings = {each.lower(): each for each in by_plan.names}

    def spelt(names: set[str]) -> tuple[str, ...]:
        return tuple(spellings.get(each, each) for each in sorted(names))

    def with_origins(names: tuple[str, ...]) -> tuple[str, ...]:
        origins = [query.origins(each) for each in names]
        return (*names, *spelt({column for each in origins if each.is_copy for column in each.columns}))

    looked_for = {each: values for name, values in by_plan.looked_for.items() for each in with_origins((name,))}
    for column, words in query.compared_with.items():
        (column,) = spelt({column})
        looked_for[column] = (*looked_for.get(column, ()), *words)
    settings = {"sheet": sheet, "as_written": with_origins(by_plan.reading.as_written)}
    return by_plan.changed(
        identifiers=with_origins(by_plan.identifiers),
        categories=with_origins(by_plan.categories),
        others=by_plan.others + spelt(query.columns),
        ranked=with_origins(by_plan.ranked + by_plan.numbers),
        indicators=with_origins(by_plan.indicators),
        statuses={each: kind for name, kind in by_plan.statuses.items() for each in with_origins((name,))},
        stated={each: values for name, values in by_plan.stated.items() for each in with_origins((name,))},
        looked_for=looked_for,
        join_keys=spelt(query.keys),
        every_column=query.reads_unnamed_columns,
        table=name,
        reading=by_plan.reading.model_copy(update=settings),
    )


def _refuse_numbers_as_text(values: pd.Series, table: str) -> None:
    sample = values.iloc[:: len(values) // _TRIAL_ROWS + 1].dropna()
    if values.dtype == "str" and np.isfinite(as_numbers(sample)).sum() > _SHARE_OF_NUMBERS * len(sample):
        raise PlanError(
            f"In '{table}', '{values.name}' holds numbers and other text, so `data.query` would order it as text, in "
            f"which 9 comes after 101. Convert it, as in cast({values.name} as double), or list the words in "
            "`data.missing_values`."
        )


def _for_sql(values: pd.Series) -> pa.Array | pa.ChunkedArray:
    """Times are on their own clock, and those without a time of day are dates, which subtract to days."""
    if values.dtype.kind == "M":
        times = values.dt.tz_localize(None).dt.as_unit("us")
        return pa.array(times).cast(pa.date32()) if times.dt.normalize().equals(times) else pa.array(times)
    column = pa.array(values, from_pandas=True)
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column


def carry_labels(result: Raw, query: Query, tables: Mapping[str, Table], wanted: Wanted) -> Iterator[Note]:
    """Give the result's columns the labels of those that they copy. Yields a warning where labels are lost."""
    by_name = {name.lower(): table for name, table in tables.items()}
    header = [name.lower() for name in result.header]
    for name, position in wanted.positions_in(result.header, agree=lambda _: True).items():
        origins = query.origins(header[position])
        sources = {
            (table, column): by_name[table].codings[column]
            for column in origins.columns
            for table in query.tables_meant_by(column) & set(by_name)
            if column in by_name[table].codings
        }
        labelled = [source for source in sources.values() if source.labels]
        if not labelled or name not in result.columns:
            continue
        if origins.is_copy and any(source.labels != labelled[0].labels for source in labelled):
            raise DataError(f"The tables label the codes of '{name}' differently. Recode one of them in the query.")
        copies_agree = header.count(header[position]) >= len(sources) or header[position] in query.keys
        is_in_every_stack = query.stacked_tables <= {table for table, _ in sources}
        if origins.is_copy and is_in_every_stack and (len(labelled) == len(sources) or copies_agree):
            result.columns[name] = replace(result.columns[name], labels=labelled[0].labels)
        elif labels.is_numeric(result.columns[name].values):
            yield Note("labels_lost", columns=(name,))


def patients_left_out(result: Extract, tables: Mapping[str, Table], patient: str | None) -> Iterator[Note]:
    """A join drops the patients who have no match, and says nothing."""
    if not patient or patient not in result.frame:
        return
    kept = result.typed(patient).values
    for name, table in tables.items():
        for column in (column for column in table.columns.column_names if folded(column) == folded(patient)):
            ids = table.columns[column].drop_null().unique().to_pandas()
            if labels.is_numeric(ids) or labels.is_numeric(kept):  # as the query compared them
                is_kept = np.isin(as_numbers(ids), as_numbers(kept))
            else:
                is_kept = pd.Index(kept.unique()).get_indexer(ids) >= 0
            if not is_kept.all():
                yield Note("not_in_query", patients=Rows(int((~is_kept).sum()), noun="patient"), table=name)
