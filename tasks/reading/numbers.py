"""Numbers and dates written as text."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ...estimators.core.errors import DataError

# In any case. The first set could also be a category, so in a column of text it is never taken in silence.
MISSING_WORDS = {"na", "n/a", "n.a.", "nan", "null", "#n/a", "<na>", ".", "\\n", "#null!"}
MISSING_NUMBERS = MISSING_WORDS | {"", "none", "-", "--", "–", "—", "?", "missing", "unknown", "nil", "nat"}

_GAPS = " '’\u202f"
_SHOWS = {
    mark: re.compile(
        rf"[-+−]?(\d*{m}(\d{{1,2}}|\d{{4,}})|(0|\d{{4,}}){m}\d+"
        rf"|\d{{1,3}}([{o}{_GAPS}]\d{{3}})+{m}\d+|\d{{1,3}}([{o}]\d{{3}}){{2,}})([eE][-+]?\d+)?"
    )
    for mark, m, o in ((".", r"\.", ","), (",", ",", "."))
}
_NUMBER = {
    mark: rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{o}{_GAPS}]\d{{3}})+)(?:{m}\d*)?|{m}\d+)(?:[eE][-+]?\d+)?"
    for mark, m, o in ((".", r"\.", ","), (",", ",", "."))
}
_DATE_LIKE = (
    r"(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}|[A-Za-z]{3,9} \d{1,2},? \d{4})"
    r"(?:[ T:]\d.*)?"
)
_DATES = [
    *(
        order.replace("-", gap)
        for order in ("%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%Y-%m-%d")
        for gap in "/.-"
    ),
    *("%d%b%Y", "%d%b%y", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y"),
]
_TIMES = "", " %H:%M", " %H:%M:%S", ":%H:%M:%S", " %I:%M %p", " %I:%M:%S %p"


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark that most of the telling cells show. 1,234 and 1.234 tell nothing."""
    texts = [cell.strip() for cell in cells]
    votes = {mark: sum(1 for text in texts if pattern.fullmatch(text)) for mark, pattern in _SHOWS.items()}
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def read_numbers(texts: pd.Series, name: str, settled: str | None, usual: str | None) -> np.ndarray:
    """NaN where a text is no number. The plan settles the decimal mark, else this column, else the file."""
    texts = texts.str.replace("−", "-")

    def under(mark: str) -> np.ndarray:
        plain = texts.str.replace(f"[{_GAPS}{',' if mark == '.' else '.'}]", "", regex=True).str.replace(",", ".")
        return plain.where(texts.str.fullmatch(_NUMBER[mark])).astype(float).to_numpy()

    if mark := settled or decimal_mark(texts.iloc[:: len(texts) // 5000 + 1]) or usual:
        return under(mark)
    point, comma = under("."), under(",")
    if (np.abs(point - comma) > 0).any():
        raise DataError(
            f"'{name}' has numbers like 1,234 or 1.234, and nothing in the file shows whether that is a decimal mark. "
            'Set `data.decimal` to "." or ",".'
        )
    return np.where(np.isnan(point), comma, point)


def read_dates(texts: pd.Series, name: str, settled: str | None) -> pd.Series | None:
    """The dates, if one format fits every text."""
    if settled and (dates := pd.to_datetime(texts, format=settled, errors="coerce")).notna().all():
        return dates
    if not texts.str.fullmatch(_DATE_LIKE).all():
        return None
    if texts.str.match(r"\d{4}-").all():
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True).dt.tz_localize(None)
        return dates if dates.notna().all() else None
    readings = {}
    for form in (date + time for date in _DATES for time in (_TIMES if texts.str.contains(":").any() else [""])):
        if pd.to_datetime(texts[:5], format=form, errors="coerce").notna().all():
            dates = pd.to_datetime(texts, format=form, errors="coerce")
            if dates.notna().all() and not any(dates.equals(other) for other in readings.values()):
                readings[form] = dates
    if len(readings) > 1:
        choices = " or ".join(f'"{form}"' for form in readings)
        raise DataError(f"The dates in '{name}' can be read in more than one way. Set `data.date_format` to {choices}.")
    return next(iter(readings.values()), None)
