"""Numerical building blocks that know nothing of patients: regressions, penalized paths and the sandwich."""
