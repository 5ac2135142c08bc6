"""Results as tables of aggregates. No table holds a patient's own values.

A table that holds counts of patients applies the plan's disclosure threshold itself, through `protection.py`.
"""

from .averages import average_table
from .characteristics import characteristics_table
from .coefficients import bootstrap_table, coefficient_table, path_table
from .descriptive import allocation_table, balance_table, details_table
from .evidence import comparison_table, control_table, heterogeneity_table, sensitivity_table
from .importance import importance_table, partial_effect_table
from .nuisances import nuisance_table, shape_balance_table, support_table
from .prespecified import planned_subgroup_table, secondary_table
from .recommended import enhanced_table, profile_table, score_table
from .risk_groups import risk_table
from .subgroups import subgroup_table
from .survival import curve_table, follow_up_table, hazard_ratio_table, survival_table
from .trees import leaf_table, split_table
from .value import calibration_table, net_benefit_table, targeting_table, value_table

__all__ = [
    "allocation_table",
    "average_table",
    "balance_table",
    "bootstrap_table",
    "calibration_table",
    "characteristics_table",
    "coefficient_table",
    "comparison_table",
    "control_table",
    "curve_table",
    "details_table",
    "enhanced_table",
    "follow_up_table",
    "hazard_ratio_table",
    "heterogeneity_table",
    "importance_table",
    "leaf_table",
    "net_benefit_table",
    "nuisance_table",
    "partial_effect_table",
    "path_table",
    "planned_subgroup_table",
    "profile_table",
    "risk_table",
    "score_table",
    "secondary_table",
    "sensitivity_table",
    "shape_balance_table",
    "split_table",
    "subgroup_table",
    "support_table",
    "survival_table",
    "targeting_table",
    "value_table",
]
