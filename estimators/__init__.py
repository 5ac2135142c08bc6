"""The statistics: arrays and frames in, frozen results out. No Prefect, no files."""

from .api.inputs import Stage
from .core.errors import BlipflowError, BlipflowWarning, ConvergenceError, DataError, PlanError
from .core.options import Inference
from .methods.a_learning import ALearning
from .methods.benefit_score import BenefitScore
from .methods.pdr import PDR
from .methods.pdwols import PDWOLS
from .methods.penalized_g import PenalizedG
from .methods.q_learning import QLearning
from .methods.value_search import ValueSearch
from .results.fit import Fit
from .rules.rule import Rule

__all__ = [
    "PDR",
    "PDWOLS",
    "ALearning",
    "BenefitScore",
    "BlipflowError",
    "BlipflowWarning",
    "ConvergenceError",
    "DataError",
    "Fit",
    "Inference",
    "PenalizedG",
    "PlanError",
    "QLearning",
    "Rule",
    "Stage",
    "ValueSearch",
]
