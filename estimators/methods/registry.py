"""The methods that a plan can name. A new method is one more entry here."""

from .a_learning import ALearningMethod
from .benefit_score import BenefitScoreMethod
from .method import Method
from .pdr import PDRMethod
from .pdwols import PDWOLSMethod
from .penalized_g import PenalizedGMethod
from .q_learning import QLearningMethod
from .value_search import ValueSearchMethod

METHODS: tuple[type[Method], ...] = (
    PDRMethod,
    PDWOLSMethod,
    PenalizedGMethod,
    BenefitScoreMethod,
    ValueSearchMethod,
    ALearningMethod,
    QLearningMethod,
)

DEFAULT_METHODS = {
    "count": "pdr",
    "binary": "pdr",
    "continuous": "pdwols",
    "survival": "benefit_score",
    "visits": "penalized_g",
}
