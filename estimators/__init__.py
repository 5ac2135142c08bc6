"""The statistics: arrays and frames in, frozen results out. No Prefect, no files."""

from .a_learning import ALearning
from .benefit_score import BenefitScore
from .errors import BlipflowError, BlipflowWarning, ConvergenceError, DataError, PlanError
from .fit import Fit
from .inputs import Stage
from .options import Inference
from .pdr import PDR
from .pdwols import PDWOLS
from .penalized_g import PenalizedG
from .q_learning import QLearning
from .rule import Rule
from .value_search import ValueSearch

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
