"""A column of text as numbers, truth values, dates, codes or tidy labels.

Each column is worked on through its distinct values, which are usually few.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ...estimators.columns import labels
from ...estimators.columns.numbers import as_numbers
from ...estimators.core.arrays import Ints
from ...estimators.core.notes import Note
from . import dates
from .numbers import MAYBE_MISSING_WORDS, MISSING_WORDS, read_numbers
from .wanted import Wanted

_SPECIAL_MISSING = r"\.[a-z_]"  # as SAS and Stata write them: .a to .z, and ._
_UNTIDY = r'[^!-~ ]|^ | $|  |^="'  # not plain ASCII, stray spaces, or a spreadsheet's wrapping
_SPREADSHEET_TEXT = r'^="(.*)"$'  # ="007" is how spreadsheets are made to keep leading zeros
_PLAIN_WHOLE = r"0|-?[1-9][0-9]{0,14}"
_LONG_WHOLE = r"[0-9]{16,}"  # more digits than a double holds
_MEANS_NONE = {"none", "nil"}  # as an arm or a category, these are no treatment and no disease
_MOST_PADDED_CODES = 30  # a covariate with more values that have one spelling each is likelier a padded measurement


@dataclass
class TextReader:
    """Reads one column, and collects the warnings that it earns."""

    name: str
    wanted: Wanted
    as_written: bool
    file_decimal: str | None  # the decimal mark that the file as a whole shows
    own_decimal: str | None = None  # the column's, if that is certain
    notes: list[Note] = field(default_factory=list)
    _is_category: bool = False  # whatever its values look like
    _respelt: dict[str, str] = field(default_factory=dict)  # numbers among words, such as 1,5, written plainly

    def read(self, column: pd.Series, missing_codes: list[labels.Label]) -> pd.Series:
        """Read the distinct texts, then expand them to the rows."""
        position, distinct = pd.factorize(column)
        counts = np.bincount(position + 1, minlength=len(distinct) + 1)[1:]
        texts = _tidied(distinct)
        is_blank = texts.str.lower().isin(_blanks(missing_codes))
        is_declared = isinstance(column.dtype, pd.CategoricalDtype)  # by the file itself
        is_both = self.name in self.wanted.categories and self.name in self.wanted.covariates
        self._is_category = is_declared or is_both or self.as_written or self.name in self.wanted.texts

        values = texts.mask(is_blank) if self.as_written else None
        must_be_read = self.name in self.wanted.numbers or self.name in self.wanted.dates
        if values is None and (must_be_read or not (is_declared or self.name in self.wanted.texts)):
            values = self._parsed(texts[~is_blank], counts[~is_blank])
        if values is None:
            words = texts.map(self._respelt).fillna(texts).astype("str") if self._respelt else texts
            values = self._words(words[~is_blank], counts[~is_blank], is_declared)
        values = values.reindex(texts.index)
        if self._is_category and values.dtype == "str":
            values = values.astype("category")
        return pd.Series(
            values.array.take(position, allow_fill=bool(counts.sum() < len(position))), name=self.name, copy=False
        )

    def _words(self, texts: pd.Series, counts: Ints, is_declared: bool) -> pd.Series:
        """Each text as the commonest of those that differ from it only in case."""
        lower = texts.str.lower()
        is_missing = lower.isin(() if is_declared else MISSING_WORDS)
        if is_missing.any():
            self.notes.append(Note("text_read_as_missing", columns=(self.name,)))
        if lower.is_unique or self.name in self.wanted.join_keys:
            return texts.mask(is_missing)
        order = np.lexsort((texts.to_numpy(), -counts))
        words = texts.iloc[order].groupby(lower.iloc[order]).transform("first").sort_index().mask(is_missing)
        if (words != texts)[~is_missing].any():
            self.notes.append(Note("labels_merged", cause="case", columns=(self.name,)))
        return words

    def _parsed(self, texts: pd.Series, counts: Ints) -> pd.Series | None:
        """The texts as truth values, dates or numbers; None for words and codes."""
        lower = texts.str.lower()
        is_guess = lower.isin(MAYBE_MISSING_WORDS - self._meant_words())
        is_present = ~(is_guess | lower.isin(MISSING_WORDS | {"nat"}) | lower.str.fullmatch(_SPECIAL_MISSING))
        present = texts[is_present]
        if present.empty:
            values = pd.Series(np.nan, texts.index)
        elif _are_truths(lower[is_present]):
            values = lower[is_present].isin(["true", "1"]).astype("boolean")
        else:
            values = self._dates(present)
            values = self._numbers(present, counts[is_present]) if values is None else values
        if values is not None and is_guess.any():
            self.notes.append(Note("word_read_as_missing", columns=(self.name,), words=tuple(sorted(texts[is_guess]))))
        return values

    def _meant_words(self) -> set[str]:
        """The words that are values of this column, though among numbers they would be taken for missing ones."""
        named = {labels.loose_text(value) for value in self._named_values()}
        return named | _MEANS_NONE if self.name in self.wanted.categories else named

    def _named_values(self) -> tuple[labels.Label, ...]:
        return self.wanted.stated.get(self.name, ()) + self.wanted.looked_for.get(self.name, ())

    def _dates(self, texts: pd.Series) -> pd.Series | None:
        reading = self.wanted.reading
        if reading.date_format and self.name not in self.wanted.dates and texts.str.fullmatch(r"[0-9.]{1,8}").all():
            return None  # numbers that only happen to fit a format such as %Y%m%d
        found = dates.read_dates(texts, self.name, reading, self.wanted.this_year)
        if found is None:
            return None
        if "%y" in found.date_format and not reading.latest_year:
            last = self.wanted.this_year
            self.notes.append(
                Note("two_digit_years", columns=(self.name,), format=found.date_format, first=last - 99, last=last)
            )
        return found.dates if found.dates.notna().all() else dates.as_text(found.dates, texts)

    def _numbers(self, texts: pd.Series, counts: Ints) -> pd.Series | None:
        if texts.str.fullmatch(_PLAIN_WHOLE).all():
            return texts.astype("int64[pyarrow]").astype("int64")
        plan_mark = self.own_decimal or self.wanted.reading.decimal
        numbers = pd.Series(read_numbers(texts, self.name, plan_mark, self.file_decimal), texts.index)
        is_number = numbers.notna()
        if counts[is_number].sum() <= counts.sum() / 2:
            if self.name not in self.wanted.categories:  # the words may all be in rows that are left out
                is_respelt = is_number & (numbers != as_numbers(texts))
                self._respelt = dict(zip(texts[is_respelt], numbers[is_respelt].map(labels.text), strict=True))
            return None
        if self.name not in self.wanted.numbers and self._are_codes(texts, numbers):
            self._is_category = True
            return None
        if is_number.all():
            return numbers
        # Mostly numbers. They are written plainly, so that validation names just the others.
        return numbers.map(labels.text, na_action="ignore").fillna(texts).astype("str")

    def _are_codes(self, texts: pd.Series, numbers: pd.Series) -> bool:
        """Whether numerals would lose something as numbers. Warns wherever that is a guess."""
        columns = (self.name,)
        merges = bool(numbers.dropna().duplicated().any())
        is_covariate = self.name in self.wanted.covariates and self.name not in self.wanted.categories
        if texts.str.fullmatch(labels.PADDED).any():
            if not is_covariate:
                return True
            is_likely = len(texts) <= _MOST_PADDED_CODES or numbers.isna().any()
            are_codes = merges or is_likely
            self.notes.append(Note("leading_zeros", cause="codes" if are_codes else "numbers", columns=columns))
            return bool(are_codes)
        if is_covariate:
            return False
        if texts.str.fullmatch(_LONG_WHOLE).any():
            return True
        named = self._named_values()
        if merges and any(isinstance(value, str) and not np.isnan(labels.as_number(value)) for value in named):
            return True
        if merges and (named or self.name in self.wanted.categories):
            self.notes.append(Note("labels_merged", cause="numbers", columns=columns))
        return False


def _are_truths(lower: pd.Series) -> bool:
    """True and false, of which some may be written 1 and 0."""
    return bool(lower.isin(["true", "false", "1", "0"]).all() and not lower.isin(["1", "0"]).all())


def clean_identifiers(column: pd.Series, missing_codes: list[labels.Label]) -> pd.Series:
    """Tidy a column of ids row by row, because ids seldom repeat."""
    present_rows = column.index[column.notna()]
    texts = _tidied(column.dropna()).set_axis(present_rows).reindex(column.index)
    missing_in_any_case = [*_blanks(missing_codes), *(MISSING_WORDS - {"na"})]
    return texts.mask(texts.str.lower().isin(missing_in_any_case) | (texts == "NA"))


def _blanks(missing_codes: list[labels.Label]) -> list[str]:
    return ["", *(labels.text(code).lower() for code in missing_codes)]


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
