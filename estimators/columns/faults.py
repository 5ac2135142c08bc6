"""Entries that cannot be read as a plan needs them. They are collected, so that all can be reported at once."""

from collections.abc import Iterable
from typing import NamedTuple

from ..core.arrays import Flags

NOT_A_DATE = "is not a whole date"
DATE_REMEDY = (
    "Complete or correct those entries, list them in `data.missing_values`, or set `data.date_format`. "
    "A spreadsheet's day numbers must be formatted as dates."
)


class Fault(NamedTuple):
    """What is wrong with some rows of a column. It never quotes a patient's value."""

    column: str
    problem: str  # follows the column's name
    remedy: str
    rows: Flags


def merged(faults: Iterable[Fault]) -> list[Fault]:
    """One fault for each problem of each column."""
    by_problem: dict[tuple[str, str], Fault] = {}
    for fault in faults:
        earlier = by_problem.get(key := (fault.column, fault.problem), fault)
        by_problem[key] = fault._replace(rows=fault.rows | earlier.rows)
    return list(by_problem.values())
