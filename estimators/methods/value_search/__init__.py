"""Value search: the linear rule with the best estimated mean outcome (Pan and Zhao 2021)."""

from .method import ValueSearchMethod
from .options import ValueSearchOptions
from .steps import KernelPilot, fit_pilot, search_for_rule

__all__ = ["KernelPilot", "ValueSearchMethod", "ValueSearchOptions", "fit_pilot", "search_for_rule"]
