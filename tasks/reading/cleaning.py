"""Making a file's columns what their writer meant. Each column is worked on through its distinct values."""

import numpy as np
import pandas as pd

from ...estimators.core import labels
from ...estimators.core.errors import PlanError, suggestion
from ...estimators.core.labels import tidy
from ...estimators.core.notes import Note
from ...schemas.data import Reading
from .numbers import MISSING_NUMBERS, MISSING_WORDS, read_dates, read_numbers
from .wanted import Raw, Wanted, folded


def clean(raw: Raw, wanted: Wanted) -> tuple[pd.DataFrame, list[Note]]:
    reading, columns, doubts = wanted.reading, {}, dict[str, list[str]]()
    known = {folded(str(name)) for name in (*raw.header, *wanted.names, "*")}  # a needed column's absence is told later
    for name in (name for name in (*reading.missing_values, *reading.as_written) if folded(name) not in known):
        raise PlanError(f"`data` names '{name}', which is not a column.{suggestion(name, map(str, raw.header))}")
    for name, column in raw.frame.reset_index(drop=True).items():
        name, found = str(name), set[str]()
        codes = [
            code for key, own in reading.missing_values.items() if folded(key) in ("*", folded(name)) for code in own
        ]
        if not labels.is_numeric(column) and column.dtype.kind != "M":
            column = _from_text(column, name, codes, wanted, raw.decimal, found)
        if codes and labels.is_numeric(column):
            numbers = pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna()
            column = column.mask(column.isin(numbers))
        columns[name] = column
        for doubt in found:
            doubts.setdefault(doubt, []).append(name)
    notes = [Note(doubt, columns=tuple(names)) for doubt, names in sorted(doubts.items())]
    return pd.DataFrame(columns, copy=False), notes


def _from_text(
    column: pd.Series, name: str, codes: list, wanted: Wanted, decimal: str | None, doubts: set[str]
) -> pd.Series:
    no_value = ["", *(labels.text(code).lower() for code in codes)]
    if name in wanted.identifiers:
        return _identifiers(column, no_value).rename(name)
    position, distinct = pd.factorize(column)
    counts = np.bincount(position[position >= 0], minlength=len(distinct))
    texts = _tidied(distinct)
    lower = texts.str.lower()
    blank = lower.isin(no_value)
    values: pd.Series | None = None
    labelled = isinstance(column.dtype, pd.CategoricalDtype)  # the file itself says that these are categories
    if folded(name) in map(folded, wanted.reading.as_written):
        values = texts.mask(blank)
    elif not labelled or name in wanted.numbers:
        values = _typed(
            texts,
            blank | lower.isin(MISSING_NUMBERS) | lower.str.fullmatch(r"\.[a-z_]"),
            counts,
            name,
            wanted.reading,
            decimal,
        )
    if values is None:
        words = lower.isin(MISSING_WORDS) & (not labelled) & ~blank
        # The commonest spelling stands for those that differ from it only in case.
        order = np.lexsort((texts.to_numpy(), -counts))
        values = texts.iloc[order].groupby(lower.iloc[order]).transform("first").sort_index().mask(blank | words)
        found = {"text_read_as_missing": words.any(), "labels_merged": (values != texts)[values.notna()].any()}
        doubts.update(doubt for doubt, holds in found.items() if holds)
    result = pd.Series(values.array.take(position, allow_fill=True), name=name)
    return result.astype("category") if labelled and not labels.is_numeric(result) else result


def _identifiers(column: pd.Series, no_value: list[str]) -> pd.Series:
    """Row by row, because ids seldom repeat."""
    texts = _tidied(column.dropna()).set_axis(column.index[column.notna()]).reindex(column.index)
    return texts.mask(texts.str.lower().isin([*no_value, *MISSING_WORDS - {"na"}]) | (texts == "NA"))


def _tidied(values: pd.Index | pd.Series) -> pd.Series:
    texts = pd.Series(values.array if values.dtype == "str" else [labels.text(value) for value in values], dtype="str")
    odd = texts.str.contains(r'[^!-~ ]|^ | $|  |^="')  # most text is tidy already, and there can be a million ids
    if odd.any():  # ="007" is how spreadsheets are made to keep leading zeros
        texts[odd] = texts[odd].map(tidy).str.replace(r'^="(.*)"$', r"\1", regex=True)
    return texts


def _typed(
    texts: pd.Series, missing: pd.Series, counts: np.ndarray, name: str, reading: Reading, decimal: str | None
) -> pd.Series | None:
    """Numbers, truth values or dates; None for a column of words."""
    present, shares = texts[~missing], counts[~missing]
    if present.empty:
        return pd.Series(np.nan, texts.index)
    if present.str.lower().isin(["true", "false"]).all():
        return (texts.str.lower() == "true").astype("boolean").mask(missing)
    if (dates := read_dates(present, name, reading.date_format)) is not None:
        return dates.reindex(texts.index)
    numbers = pd.Series(read_numbers(present, name, reading.decimal, decimal), present.index)
    if numbers.notna().all():
        return numbers.reindex(texts.index)
    if shares[numbers.notna()].sum() > shares.sum() / 2:  # mostly numbers: leave just the others for validation to name
        return numbers.map(labels.text, na_action="ignore").fillna(present).astype("str").reindex(texts.index)
    return None
