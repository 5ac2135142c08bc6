"""Giving a stored column its proper type, and taking out its missing codes."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import pandas as pd

from ...estimators.columns import labels
from ...estimators.columns.precision import as_typed
from ...estimators.columns.typed_column import TypedColumn
from ...estimators.core.notes import Note
from .text import TextReader, clean_identifiers
from .value_labels import labelled_as_missing
from .wanted import Wanted, means

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}


@dataclass
class ColumnCleaner:
    """Cleans one column, and collects the warnings that it earns."""

    name: str
    wanted: Wanted
    header: Collection[str]
    file_decimal: str | None  # the decimal mark that the file as a whole shows
    notes: list[Note] = field(default_factory=list)

    @property
    def as_written(self) -> bool:
        """Whether the plan takes this column as it stands."""
        return any(means(key, self.name, self.header) for key in self.wanted.reading.as_written)

    def clean(self, column: TypedColumn) -> TypedColumn:
        """The column in its proper type, with the file's and the plan's missing codes made missing."""
        codes, declared = self._missing_codes(), column.missing
        column = replace(column, values=as_typed(column.values, column.bits).rename(self.name), bits=None)
        column = column.without_missing_codes()
        if self.name in self.wanted.identifiers:
            if labels.is_numeric(column.values) or column.is_dates:
                return _without(codes, column)
            return replace(column, values=clean_identifiers(column.values, codes).rename(self.name))
        named = [code for value in codes for code in column.named_by(value)] if column.labels else []
        column = _without(codes, column) if column.labels else column
        if column.labels and not self.as_written:
            column, unknown = self._without_labelled_missing(column)
            named += unknown
        if self._has_labels_that_are_numbers(column):
            self.notes.append(Note("labels_are_numbers", columns=(self.name,)))
            column, declared, named = TypedColumn(column.worded()), (), []
        if column.unit:
            column = self._durations(_without(codes, column))
        elif column.values.dtype.kind not in "biufmM" or self._may_be_written_dates(column):
            column = self._read_text(column, codes)
        # A rule keeps these, as new patients may come with the codes of labels, or the labels of codes.
        listed = tuple((code, code) for code in dict.fromkeys([*named, *codes]))
        return replace(_without(codes, self._on_the_plans_clock(column)), missing=declared + listed)

    def _missing_codes(self) -> list[labels.Label]:
        """The plan's codes for a missing value, for this column and for every column."""
        by_key = self.wanted.reading.missing_values.items()
        return [code for key, given in by_key if key == "*" or means(key, self.name, self.header) for code in given]

    def _without_labelled_missing(self, column: TypedColumn) -> tuple[TypedColumn, list[labels.Label]]:
        """The column less the codes that its labels call missing; and those codes, whether or not any row has them."""
        words = labelled_as_missing(column, self.wanted)
        if said := {words[code] for code in column.distinct if code in words}:
            self.notes.append(Note("word_read_as_missing", words=tuple(sorted(said)), columns=(self.name,)))
        return column.without(column.values.isin(list(words)).to_numpy()), list(words)

    def _may_be_written_dates(self, column: TypedColumn) -> bool:
        """Whether these may be numbers such as 20240131."""
        is_expected = self.name in self.wanted.dates and self.wanted.reading.date_format
        return bool(is_expected) and column.values.dtype.kind in "iuf"

    def _read_text(self, column: TypedColumn, codes: list[labels.Label]) -> TypedColumn:
        is_labelled = column.is_category
        reader = TextReader(self.name, self.wanted, self.as_written or is_labelled, self.file_decimal, column.decimal)
        values = reader.read(column.values, codes)
        self.notes += reader.notes
        words: dict[labels.Label, str] = {
            labels.tidy(labels.text(code)): label for code, label in column.labels.items()
        }
        return TypedColumn(values, words if is_labelled else {})

    def _has_labels_that_are_numbers(self, column: TypedColumn) -> bool:
        """Stata's `encode` gives the text '0' the code 1. Such labels are the values, and the codes mean nothing."""
        numbers = [(labels.as_number(code), labels.as_number(label)) for code, label in column.labels.items()]
        n_contradicted = sum(code != label and not math.isnan(label) for code, label in numbers)
        return column.has_labels and n_contradicted > (0 if column.is_category else 1)

    def _durations(self, column: TypedColumn) -> TypedColumn:
        """R's durations are numbers in a unit that R may have chosen by itself."""
        unit = column.unit or ""
        if self.name in self.wanted.dates and unit in _SECONDS:
            seconds = pd.Series(column.numbers() * _SECONDS[unit], name=self.name)
            return TypedColumn(pd.to_timedelta(seconds.round(3), unit="s").dt.as_unit("us"))
        if unit != "days":
            self.notes.append(Note("duration_unit", columns=(self.name,), unit=unit))
        return TypedColumn(column.values)

    def _on_the_plans_clock(self, column: TypedColumn) -> TypedColumn:
        """Times that have a zone, in the plan's if it has one."""
        if not column.is_dates or column.values.dt.tz is None:
            return column
        if zone := self.wanted.reading.time_zone:
            return TypedColumn(column.values.dt.tz_convert(zone))
        times = column.dates().dropna()
        is_universal = str(column.values.dt.tz) in ("UTC", "Etc/UTC", "GMT")
        day_may_matter = self.name in self.wanted.dates or self.wanted.table
        if is_universal and day_may_matter and (times != times.dt.normalize()).any():
            self.notes.append(Note("time_zone_assumed", columns=(self.name,)))
        return column


def _without(codes: list[labels.Label], column: TypedColumn) -> TypedColumn:
    return column.without(column.among(codes))
