"""Penalized G-estimation for outcomes repeated at every visit (Jaman et al. 2024)."""

from .method import PenalizedGMethod
from .options import PenalizedGOptions

__all__ = ["PenalizedGMethod", "PenalizedGOptions"]
