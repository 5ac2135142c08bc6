"""The statistics: arrays and frames in, frozen results out. No Prefect, no files."""

from .api.estimators import PDR, PDWOLS, ALearning, BenefitScore, PenalizedG, QLearning, ValueSearch
from .api.fit import Fit
from .api.inputs import Stage
from .core.errors import BlipflowError, BlipflowWarning, ConvergenceError, DataError, PlanError
from .core.notes import Note
from .results.verdict import Verdict
from .rules.rule import Rule
from .spec.inference import Inference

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
    "Note",
    "PenalizedG",
    "PlanError",
    "QLearning",
    "Rule",
    "Stage",
    "ValueSearch",
    "Verdict",
]
