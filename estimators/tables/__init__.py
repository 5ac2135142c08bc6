"""Results as tables of aggregates. No table holds a patient's own values."""

from .coefficients import bootstrap_table, coefficient_table, path_table
from .descriptive import allocation_table, balance_table, details_table
from .recommended import enhanced_table, profile_table, score_table, survival_table
from .value import calibration_table, subgroup_table, value_table

__all__ = [
    "allocation_table",
    "balance_table",
    "bootstrap_table",
    "calibration_table",
    "coefficient_table",
    "details_table",
    "enhanced_table",
    "path_table",
    "profile_table",
    "score_table",
    "subgroup_table",
    "survival_table",
    "value_table",
]
