"""Derived columns: durations, recodes and cut-offs, from formulas that are read and never run as code."""

from .derivations import Derivations, Derived

__all__ = ["Derivations", "Derived"]
