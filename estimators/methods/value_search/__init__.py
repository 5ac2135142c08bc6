"""Value search: the linear rule with the best estimated mean outcome (Pan and Zhao 2021)."""

from .method import ValueSearchMethod
from .options import ValueSearchOptions

__all__ = ["ValueSearchMethod", "ValueSearchOptions"]
