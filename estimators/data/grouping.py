"""Which prespecified subgroup each row is in."""

from dataclasses import dataclass

import numpy as np

from ..columns import labels
from ..columns.numbers import as_numbers, refuse_rows
from ..core.arrays import Ints
from ..core.errors import DataError
from ..core.steps import Record
from ..spec.subgroup import Subgroup
from ..terms import Columns

_MOST_GROUPS = 20


@dataclass(frozen=True)
class Grouping(Record):
    """One characteristic's groups."""

    column: str
    titles: tuple[str, ...]
    group: Ints  # each row's position among those; -1 where the column is missing


def read_grouping(columns: Columns, subgroup: Subgroup) -> Grouping:
    """The groups of a column's values, or of the ranges between its cuts."""
    name, cuts = subgroup.column, subgroup.cuts
    if name not in columns:
        raise DataError(f"The data have no column '{name}'. Correct `subgroups`.")
    if not cuts:
        codes, found, _ = labels.factorize(columns[name])
        if len(found) > _MOST_GROUPS:
            raise DataError(f"'{name}' has over {_MOST_GROUPS} values. Give its subgroups' `cuts`, or group them.")
        return Grouping(name, tuple(map(labels.text, found)), codes)
    values, missing = as_numbers(columns[name]), columns.missing(name)
    refuse_rows(np.isnan(values) & ~missing, f"'{name}' has `cuts`, but is not a number", "Remove them.")
    return Grouping(name, labels.range_titles(cuts), np.where(missing, -1, np.searchsorted(cuts, values, "right")))
