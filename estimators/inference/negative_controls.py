"""Held-out AIPW scores of a negative-control outcome, on which no policy should differ from another."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from ..core.notes import Result
from ..data.resampling import FoldMaker
from ..data.sample import Sample
from ..spec.specification import LearnerChoice
from .evaluator import FoldModels, fixed_policies


@dataclass(frozen=True)
class ControlScores(Result):
    """The score of each policy that gives everybody the same arms; None, and a warning, if there are none."""

    column: str
    fixed: Floats | None  # (policies, rows)
    counts_events: bool = False  # whether its mean is a risk or a rate
    unseen_events: tuple[float, ...] = ()  # per arm, as `OutcomeData.unseen_events`


def cross_fit_control(sample: Sample, n_folds: int, outcome_learner: LearnerChoice, seed: int) -> ControlScores:
    """The scores of a sample whose outcome is the control."""
    cohort = sample.cohort
    column = cohort.outcome.declared.column
    folds = FoldMaker(cohort, seed)("value", n_folds)
    scores = np.empty((len(fixed_policies(cohort)), len(cohort)))
    for number in range(folds.max() + 1):
        models = FoldModels(sample, folds == number, outcome_learner, seed)
        scores[:, models.patients] = models.fixed_scores()
    return ControlScores(column, scores)
