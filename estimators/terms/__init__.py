"""Terms: from the text in a plan to columns of numbers, without running any code."""

from .columns import Columns
from .encoding import Column, Encoding, learn_encoding
from .grammar import Term, parse_term, used_columns

__all__ = ["Column", "Columns", "Encoding", "Term", "learn_encoding", "parse_term", "used_columns"]
