"""The statistics: arrays and frames in, frozen results out. No Prefect, no files."""

from .api.estimators import (
    PDR,
    PDWOLS,
    ALearning,
    BenefitScore,
    CLearning,
    PenalizedG,
    PolicyTree,
    QLearning,
    RLearner,
    ValueSearch,
)
from .api.fit import Fit
from .api.inputs import Stage
from .core.errors import BlipflowError, BlipflowWarning, ConvergenceError, DataError, PlanError
from .core.notes import Note
from .results.verdict import Verdict
from .rules.rule import Rule
from .spec.reporting import Inference

__all__ = [
    "PDR",
    "PDWOLS",
    "ALearning",
    "BenefitScore",
    "BlipflowError",
    "BlipflowWarning",
    "CLearning",
    "ConvergenceError",
    "DataError",
    "Fit",
    "Inference",
    "Note",
    "PenalizedG",
    "PlanError",
    "PolicyTree",
    "QLearning",
    "RLearner",
    "Rule",
    "Stage",
    "ValueSearch",
    "Verdict",
]
