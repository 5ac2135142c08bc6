"""Tables as CSV files that a spreadsheet opens safely."""

import pandas as pd

from ...estimators.columns import labels

_FORMULA_START = r"^(\s*[=+\-@＝＋－＠]|[\t\r])"


def as_csv(table: pd.DataFrame) -> bytes:
    """In UTF-8, with the mark by which Excel knows that."""
    header = _escape_formulas(table.columns.to_series()).tolist()
    return table.apply(_escape_formulas).to_csv(index=False, header=header).encode("utf-8-sig")


def _escape_formulas(column: pd.Series) -> pd.Series:
    """Put an apostrophe before text that starts like a formula, which a spreadsheet would run."""
    if labels.is_numeric(column) or column.dtype.kind == "M":
        return column
    return column.astype("str").str.replace(_FORMULA_START, r"'\1", regex=True)
