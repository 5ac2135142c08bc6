"""Derived columns: durations, recodes and cut-offs, from formulas that are read and never run as code."""

from .derivations import Derivations, DerivedColumns

__all__ = ["Derivations", "DerivedColumns"]
