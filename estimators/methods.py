"""The methods that a plan can name. A new method is one more entry here."""

from .a_learning import ALearningMethod
from .method import Method
from .pdr import PDRMethod

METHODS: tuple[type[Method], ...] = (PDRMethod, ALearningMethod)

DEFAULT_FOR_OUTCOME = {"count": "pdr", "binary": "pdr", "continuous": "pdr"}
