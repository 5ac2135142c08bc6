"""Q-learning: regression with no propensity model, as a comparator. It is not doubly robust."""

from .method import QLearningMethod
from .options import QLearningOptions

__all__ = ["QLearningMethod", "QLearningOptions"]
