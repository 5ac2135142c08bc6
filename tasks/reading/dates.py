"""Dates written as text, in whichever one format fits a whole column."""

from itertools import product

import pandas as pd

from ...estimators.core.errors import DataError

_DATE_LIKE = (
    r"(?:\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}"  # 31/01/2024
    r"|\d{1,2}[- ]?[A-Za-z]{3,9}[- ]?\d{2,4}"  # 31JAN2024
    r"|[A-Za-z]{3,9} \d{1,2},? \d{4})"  # January 31, 2024
    r"(?:[ T:]\d.*)?"  # a time of day
)
_NUMERIC_ORDERS = ["%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%Y-%m-%d"]
_NUMERIC_FORMATS = [order.replace("-", separator) for order, separator in product(_NUMERIC_ORDERS, "/.-")]
_DAY_FIRST_FORMATS = ["%d%b%Y", "%d%b%y", "%d-%b-%Y", "%d-%b-%y", "%d %b %Y", "%d %B %Y"]
_MONTH_FIRST_FORMATS = ["%b %d, %Y", "%B %d, %Y", "%b %d %Y"]
_DATE_FORMATS = _NUMERIC_FORMATS + _DAY_FIRST_FORMATS + _MONTH_FIRST_FORMATS
_TIME_FORMATS = ["", " %H:%M", " %H:%M:%S", ":%H:%M:%S", " %I:%M %p", " %I:%M:%S %p"]
_TRIAL_TEXTS = 5  # a format is tried on so many texts before the whole column


def read_dates(texts: pd.Series, name: str, plan_format: str | None) -> pd.Series | None:
    """The texts of column `name` as dates, or None if no format fits them all."""
    if plan_format:
        dates = _parse(texts, plan_format)
        if dates is not None:
            return dates
    if not texts.str.fullmatch(_DATE_LIKE).all():
        return None
    if texts.str.match(r"\d{4}-").all():
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True).dt.tz_localize(None)
        return dates if dates.notna().all() else None

    readings = _distinct_readings(texts)
    if len(readings) > 1:
        choices = " or ".join(f'"{date_format}"' for date_format in readings)
        raise DataError(f"The dates in '{name}' can be read in more than one way. Set `data.date_format` to {choices}.")
    return next(iter(readings.values()), None)


def _distinct_readings(texts: pd.Series) -> dict[str, pd.Series]:
    """The dates under each format that fits, without formats that repeat an earlier one's dates."""
    time_formats = _TIME_FORMATS if texts.str.contains(":").any() else [""]
    readings: dict[str, pd.Series] = {}
    for date_part, time_part in product(_DATE_FORMATS, time_formats):
        date_format = date_part + time_part
        if _parse(texts.iloc[:_TRIAL_TEXTS], date_format) is None:
            continue
        dates = _parse(texts, date_format)
        if dates is not None and not any(dates.equals(other) for other in readings.values()):
            readings[date_format] = dates
    return readings


def _parse(texts: pd.Series, date_format: str) -> pd.Series | None:
    """The dates under one format, or None unless it fits every text."""
    dates = pd.to_datetime(texts, format=date_format, errors="coerce")
    return dates if dates.notna().all() else None
