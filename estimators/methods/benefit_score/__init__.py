"""Benefit scores: a treatment's effect without a model of the outcome (Chen et al. 2017)."""

from .method import BenefitScoreMethod
from .options import BenefitScoreOptions

__all__ = ["BenefitScoreMethod", "BenefitScoreOptions"]
