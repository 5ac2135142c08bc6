"""Terms: from the text in a plan to columns of numbers, without running any code."""

from .encoding import Column, Columns, Encoding
from .grammar import Term, parse_term, used_columns
from .learning import RowGrouping, learn_encoding

__all__ = ["Column", "Columns", "Encoding", "RowGrouping", "Term", "learn_encoding", "parse_term", "used_columns"]
