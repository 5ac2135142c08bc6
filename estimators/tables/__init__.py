"""Results as tables of aggregates. No table holds a patient's own values."""

from .coefficients import bootstrap_table, coefficient_table, path_table
from .descriptive import allocation_table, balance_table, details_table
from .value import subgroup_table, value_table

__all__ = [
    "allocation_table",
    "balance_table",
    "bootstrap_table",
    "coefficient_table",
    "details_table",
    "path_table",
    "subgroup_table",
    "value_table",
]
