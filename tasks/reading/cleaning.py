"""Turning a file's text columns into numbers, truth values, dates or tidy labels.

Each column is worked on through its distinct values, which are usually few.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...estimators.core import labels
from ...estimators.core.errors import PlanError, suggestion
from ...estimators.core.notes import Note
from .dates import read_dates
from .numbers import MISSING_NUMBERS, MISSING_WORDS, read_numbers
from .wanted import Raw, Wanted, folded

_SPECIAL_MISSING = r"\.[a-z_]"  # as SAS and Stata write them: .a to .z, and ._
_UNTIDY = r'[^!-~ ]|^ | $|  |^="'  # not plain ASCII, stray spaces, or a spreadsheet's wrapping
_SPREADSHEET_TEXT = r'^="(.*)"$'  # ="007" is how spreadsheets are made to keep leading zeros


def clean(raw: Raw, wanted: Wanted) -> tuple[pd.DataFrame, list[Note]]:
    """The table with typed columns and missing codes removed, and a note for each kind of guess made."""
    _require_known_columns(raw, wanted)
    columns = {}
    columns_by_warning: dict[str, list[str]] = {}
    for name, column in raw.frame.reset_index(drop=True).items():
        cleaner = _ColumnCleaner(str(name), wanted, raw.decimal)
        columns[cleaner.name] = cleaner.clean(column)
        for warning in cleaner.warnings:
            columns_by_warning.setdefault(warning, []).append(cleaner.name)
    notes = [Note(warning, columns=tuple(names)) for warning, names in sorted(columns_by_warning.items())]
    return pd.DataFrame(columns, copy=False), notes


def _require_known_columns(raw: Raw, wanted: Wanted) -> None:
    """Refuse a reading setting that names no column."""
    # The wanted names count as known, because the absence of a needed column is reported later.
    known = {folded(str(name)) for name in (*raw.header, *wanted.names, "*")}
    for name in (*wanted.reading.missing_values, *wanted.reading.as_written):
        if folded(name) not in known:
            hint = suggestion(name, map(str, raw.header))
            raise PlanError(f"`data` names '{name}', which is not a column.{hint}")


@dataclass
class _ColumnCleaner:
    """Cleans one column, and collects the names of the warnings that it earns."""

    name: str
    wanted: Wanted
    file_decimal: str | None  # the decimal mark that the file as a whole shows
    warnings: set[str] = field(default_factory=set)

    def clean(self, column: pd.Series) -> pd.Series:
        """The column in its proper type, with the plan's missing codes made missing."""
        codes = self._missing_codes()
        is_text = not labels.is_numeric(column) and column.dtype.kind != "M"
        if is_text:
            blanks = ["", *(labels.text(code).lower() for code in codes)]
            if self.name in self.wanted.identifiers:
                column = _clean_identifiers(column, blanks).rename(self.name)
            else:
                column = self._clean_text(column, blanks)
        if codes and labels.is_numeric(column):
            numeric_codes = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna()
            column = column.mask(column.isin(numeric_codes))
        return column

    def _missing_codes(self) -> list[labels.Label]:
        """The plan's codes for a missing value, for this column and for every column."""
        codes = []
        for key, given in self.wanted.reading.missing_values.items():
            if folded(key) in ("*", folded(self.name)):
                codes += given
        return codes

    def _clean_text(self, column: pd.Series, blanks: list[str]) -> pd.Series:
        """Clean the distinct texts, then expand them to the rows. `blanks` are in lower case."""
        position, distinct = pd.factorize(column)
        counts = np.bincount(position[position >= 0], minlength=len(distinct))
        texts = _tidied(distinct)
        lower = texts.str.lower()
        is_blank = lower.isin(blanks)
        declared_categorical = isinstance(column.dtype, pd.CategoricalDtype)  # by the file itself

        values = None
        if folded(self.name) in map(folded, self.wanted.reading.as_written):
            values = texts.mask(is_blank)
        elif not declared_categorical or self.name in self.wanted.numbers:
            is_missing = is_blank | lower.isin(MISSING_NUMBERS) | lower.str.fullmatch(_SPECIAL_MISSING)
            values = self._parsed(texts, is_missing, counts)

        if values is None:
            is_missing = is_blank
            if not declared_categorical:
                is_missing = is_blank | lower.isin(MISSING_WORDS)
            values = _commonest_spelling(texts, lower, counts).mask(is_missing)
            if (is_missing & ~is_blank).any():
                self.warnings.add("text_read_as_missing")
            if (values != texts)[values.notna()].any():
                self.warnings.add("labels_merged")

        cleaned = pd.Series(values.array.take(position, allow_fill=True), name=self.name)
        if declared_categorical and not labels.is_numeric(cleaned):
            return cleaned.astype("category")
        return cleaned

    def _parsed(self, texts: pd.Series, is_missing: pd.Series, counts: np.ndarray) -> pd.Series | None:
        """The distinct texts as truth values, dates or numbers; None for a column of words."""
        reading = self.wanted.reading
        present = texts[~is_missing]
        if present.empty:
            return pd.Series(np.nan, texts.index)
        if present.str.lower().isin(["true", "false"]).all():
            return (texts.str.lower() == "true").astype("boolean").mask(is_missing)

        dates = read_dates(present, self.name, reading.date_format)
        if dates is not None:
            return dates.reindex(texts.index)

        parsed = read_numbers(present, self.name, reading.decimal, self.file_decimal)
        numbers = pd.Series(parsed, present.index)
        if numbers.notna().all():
            return numbers.reindex(texts.index)
        present_counts = counts[~is_missing]
        if present_counts[numbers.notna()].sum() > present_counts.sum() / 2:
            # Mostly numbers. They are written plainly, so that validation names just the others.
            plain = numbers.map(labels.text, na_action="ignore").fillna(present)
            return plain.astype("str").reindex(texts.index)
        return None


def _commonest_spelling(texts: pd.Series, lower: pd.Series, counts: np.ndarray) -> pd.Series:
    """Replace each text by the commonest of those that differ from it only in case."""
    order = np.lexsort((texts.to_numpy(), -counts))
    return texts.iloc[order].groupby(lower.iloc[order]).transform("first").sort_index()


def _clean_identifiers(column: pd.Series, blanks: list[str]) -> pd.Series:
    """Tidy a column of ids row by row, because ids seldom repeat."""
    present_rows = column.index[column.notna()]
    texts = _tidied(column.dropna()).set_axis(present_rows).reindex(column.index)
    missing_in_any_case = [*blanks, *(MISSING_WORDS - {"na"})]
    return texts.mask(texts.str.lower().isin(missing_in_any_case) | (texts == "NA"))


def _tidied(values: pd.Index | pd.Series) -> pd.Series:
    """The values as text, without stray spaces, odd characters or a spreadsheet's wrapping."""
    if values.dtype == "str":
        texts = pd.Series(values.array, dtype="str")
    else:
        texts = pd.Series([labels.text(value) for value in values], dtype="str")
    # Most text is tidy already, and there can be a million ids.
    untidy = texts.str.contains(_UNTIDY)
    if untidy.any():
        tidied = texts[untidy].map(labels.tidy)
        texts[untidy] = tidied.str.replace(_SPREADSHEET_TEXT, r"\1", regex=True)
    return texts
