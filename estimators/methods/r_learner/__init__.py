"""The R-learner: a stack of simple and boosted models of the effect (Nie and Wager 2021)."""

from .method import RLearnerMethod
from .options import RLearnerOptions

__all__ = ["RLearnerMethod", "RLearnerOptions"]
