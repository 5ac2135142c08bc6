"""Numbers written as text, with either decimal mark, and the words that stand for a missing one."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ...estimators.core.errors import DataError

# Both sets are matched in any case. Among numbers, the first are what programs write for a missing value. The second
# could mean something else, as 'none' may mean zero; so they, and the first among labels, earn a warning.
MISSING_WORDS = {"na", "n/a", "n.a.", "nan", "null", "#n/a", "<na>", ".", "\\n", "#null!"}
MAYBE_MISSING_WORDS = {"none", "-", "--", "–", "—", "?", "missing", "unknown", "nil"}

_THOUSANDS_MARK = {".": ",", ",": "."}  # by decimal mark
_THOUSANDS_GAPS = " '’\u202f"  # these separate thousands under either decimal mark
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_INFINITE = r"[-+]?(?:inf|Inf|INF|Infinity)"
_LONGEST_NUMBER = 400  # characters
_SAMPLED_TEXTS = 5000  # about so many of a column's texts vote on its decimal mark


def _number_pattern(mark: str) -> str:
    """A regular expression for any number written with this decimal mark."""
    point = re.escape(mark)
    separator = f"[{_THOUSANDS_MARK[mark]}{_THOUSANDS_GAPS}]"
    whole_part = rf"(?:\d+|[1-9]\d{{0,2}}(?:{separator}\d{{3}})+)"
    return rf"[-+]?(?:{whole_part}(?:{point}\d*)?|{point}\d+){_EXPONENT}"


def _unambiguous_pattern(mark: str) -> re.Pattern[str]:
    """A regular expression for the numbers that can only be read with this decimal mark."""
    point = re.escape(mark)
    thousands = _THOUSANDS_MARK[mark]
    forms = [
        rf"\d*{point}(\d{{1,2}}|\d{{4,}})",  # 1.5 or 1.2345: not three digits after the mark
        rf"(0|\d{{4,}}){point}\d+",  # 0.123 or 1234.567: no group of thousands before it
        rf"\d{{1,3}}([{thousands}{_THOUSANDS_GAPS}]\d{{3}})+{point}\d+",  # 1,234.567
        rf"\d{{1,3}}([{thousands}]\d{{3}}){{2,}}",  # 1,234,567
    ]
    return re.compile(rf"[-+−]?({'|'.join(forms)}){_EXPONENT}")


_NUMBER = {mark: _number_pattern(mark) for mark in ".,"}
_UNAMBIGUOUS = {mark: _unambiguous_pattern(mark) for mark in ".,"}


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return len(cell) <= _LONGEST_NUMBER and any(re.fullmatch(pattern, cell.strip()) for pattern in _NUMBER.values())


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of most unambiguous cells, or None if there are none. 1,234 and 1.234 are ambiguous."""
    texts = [cell.strip() for cell in cells if len(cell) <= _LONGEST_NUMBER]
    votes = {}
    for mark, pattern in _UNAMBIGUOUS.items():
        votes[mark] = sum(1 for text in texts if pattern.fullmatch(text))
    if not any(votes.values()):
        return None
    return max(votes, key=lambda mark: votes[mark])


def read_numbers(texts: pd.Series, name: str, plan_mark: str | None, file_mark: str | None) -> np.ndarray:
    """The texts of column `name` as numbers, with NaN where a text is no number.

    The decimal mark is the plan's, else the one that this column shows, else the file's.
    """
    texts = texts.str.replace("−", "-")
    step = len(texts) // _SAMPLED_TEXTS + 1
    mark = plan_mark or decimal_mark(texts.iloc[::step]) or file_mark
    if mark:
        return _parse(texts, mark)

    with_point = _parse(texts, ".")
    with_comma = _parse(texts, ",")
    if ((with_point < with_comma) | (with_point > with_comma)).any():  # false where either is NaN
        raise DataError(
            f"'{name}' has numbers like 1,234 or 1.234, and nothing in the file shows whether that is a decimal mark. "
            'Set `data.decimal` to "." or ",".'
        )
    return np.where(np.isnan(with_point), with_comma, with_point)


def _parse(texts: pd.Series, mark: str) -> np.ndarray:
    """The texts as numbers under one decimal mark, with NaN where that does not fit."""
    separators = f"[{_THOUSANDS_GAPS}{_THOUSANDS_MARK[mark]}]"
    plain = texts.str.replace(separators, "", regex=True).str.replace(",", ".")
    return plain.where(texts.str.fullmatch(f"{_NUMBER[mark]}|{_INFINITE}")).astype(float).to_numpy()
