"""A-learning: the classical doubly robust estimator, and the comparator of the penalized methods."""

from .method import ALearningMethod
from .options import ALearningOptions

__all__ = ["ALearningMethod", "ALearningOptions"]
