"""The methods that a plan can name. A new method is one more entry here."""

from .a_learning import ALearningMethod
from .method import Method
from .pdr import PDRMethod
from .pdwols import PDWOLSMethod
from .penalized_g import PenalizedGMethod
from .q_learning import QLearningMethod

METHODS: tuple[type[Method], ...] = (PDRMethod, PDWOLSMethod, PenalizedGMethod, ALearningMethod, QLearningMethod)

DEFAULT_METHODS = {"count": "pdr", "binary": "pdr", "continuous": "pdwols", "visits": "penalized_g"}
