"""Terms: from the text in a plan to columns of numbers, without running any code."""

from .columns import Columns
from .encoding import Column, Encoding
from .grammar import Term, parse_term, used_columns
from .learning import learn_encoding
from .owners import Owners

__all__ = ["Column", "Columns", "Encoding", "Owners", "Term", "learn_encoding", "parse_term", "used_columns"]
