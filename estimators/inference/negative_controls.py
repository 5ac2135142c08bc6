"""Held-out AIPW scores of a negative-control outcome, on which no policy should differ from another."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Floats
from ..core.notes import Result
from ..data.resampling import FoldMaker
from ..data.sample import Sample
from ..nuisance.cross_fitting import FoldNuisances
from ..spec.specification import LearnerChoice
from .policy_value import fixed_policies, fixed_policy_scores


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
        nuisances = FoldNuisances(cohort, folds == number, outcome_learner, seed)
        scores[:, nuisances.held_out] = fixed_policy_scores(sample, nuisances, nuisances.propensities()[0])
    return ControlScores(column, scores)
