"""Terms: from the text in a plan to columns of numbers, without running any code."""

from .encoding import Column, Encoding, learn_encoding
from .grammar import Term, parse_term

__all__ = ["Column", "Encoding", "Term", "learn_encoding", "parse_term"]
