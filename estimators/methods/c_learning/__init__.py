"""C-learning: weighted classification of doubly robust contrasts (Zhang and Zhang 2018, 2022), as a comparator."""

from .method import CLearningMethod
from .options import CLearningOptions

__all__ = ["CLearningMethod", "CLearningOptions"]
