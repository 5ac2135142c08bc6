"""Benefit scores: a treatment's effect without a model of the outcome (Chen et al. 2017)."""
