"""Inverse probability of censoring weights (IPCW), for missing outcomes and for dropout between stages.

A row whose outcome is known stands for those like it whose outcome is not. The others get a weight of zero.
"""

import numpy as np

from ..core.arrays import Flags, Floats, indicators
from ..core.errors import DataError
from ..core.scipy_functions import expit
from ..data.basis import build_basis
from ..data.cohort import Cohort, StageData
from ..data.covariates import Covariates
from ..data.sample import Sample, Standardised
from ..numerics.families import BINOMIAL
from ..numerics.kernel import Design, Glm
from .learners import GlmLearner, Regression

_LEAST_PROBABILITY = 0.02  # of an outcome's being observed


def weighted_sample(cohort: Cohort) -> Sample:
    """A cohort with its own IPCW. Every training set and resample goes through this, and so has them refitted."""
    return Sample(Standardised(cohort), estimate_ipcw(cohort), continuing_weights(cohort))


def estimate_ipcw(cohort: Cohort) -> Floats | None:
    """Each row's weight; None if every outcome is known."""
    outcome = cohort.outcome
    if outcome.observed is None or outcome.observed.all():
        return None
    return _missingness_weights(cohort, outcome.observed)


def _missingness_weights(cohort: Cohort, observed: Flags) -> Floats:
    """One over the probability of being observed, from a logistic model of the whole history."""
    if not observed.any():
        raise DataError(f"'{cohort.outcome.declared.column}' is missing for everybody. Check the column.")
    modelled = np.ones(len(cohort), bool)
    for stage in cohort.stages:
        if stage.dropout is not None:  # those who stopped here either have an outcome, or are weighted for as lost
            modelled &= stage.reached
    history = np.hstack([block for stage in cohort.stages for block in _history(stage)])
    return _inverse_probability(cohort, history, observed, modelled)


def continuing_weights(cohort: Cohort) -> Floats | None:
    """Per stage, one over the probability of not being lost on the way to it; None if nobody was.

    The logistic model has the earlier stages' history, and whatever of this stage's is known of the lost too.
    Those with less known count as lost earlier, and get a model of their own.
    """
    if all(stage.dropout is None for stage in cohort.stages):
        return None
    weights = np.ones((len(cohort.stages), len(cohort)))
    for index, stage in enumerate(cohort.stages):
        if stage.dropout is None or stage.reached is None:
            continue
        previous = cohort.stages[index - 1]
        history = [block for earlier in cohort.stages[:index] for block in _history(earlier)]
        in_arms = indicators(previous.arm, len(previous.arms))
        lost, n_known = stage.dropout.lost, stage.dropout.n_known
        for count in np.unique(n_known[lost]):
            blocks = [*history, *(stage.dropout.known[:, :count] * in_arm[:, None] for in_arm in in_arms)]
            at_risk = stage.reached | (lost & (n_known >= count))
            weights[index] *= _inverse_probability(cohort, np.hstack(blocks), ~(lost & (n_known == count)), at_risk)
    return weights


def _inverse_probability(cohort: Cohort, history: Floats, stayed: Flags, at_risk: Flags) -> Floats:
    """Zero for those who did not stay. For the others, one over the probability of it, if they were at risk."""
    n_rarer = min((stayed & at_risk).sum(), (~stayed & at_risk).sum())
    if not n_rarer:
        return stayed.astype(float)
    basis = build_basis(Covariates(history, ("",) * history.shape[1]).take(np.flatnonzero(at_risk)))
    glm = Glm(BINOMIAL, Design.plain(basis.z), stayed[at_risk].astype(float), cohort.sampling.weights[at_risk])
    learner = GlmLearner(wide=n_rarer < 2 * glm.design.width * cohort.sampling.n_imputations)
    probability = np.ones(len(stayed))
    probability[at_risk] = expit(learner.fit(Regression(glm, basis.contrast))(glm.design))
    return stayed / np.maximum(probability, _LEAST_PROBABILITY)


def _history(stage: StageData) -> list[Floats]:
    """An intercept and the stage's covariates, then the same within each other arm. Zero where it was not reached."""
    covariates = stage.covariates.values
    columns = np.column_stack([np.ones(len(covariates)), covariates - covariates.mean(axis=0)])
    if stage.reached is not None:
        columns *= stage.reached[:, None]
    other_arms = indicators(stage.arm, len(stage.arms))[1:]
    return [columns, *(columns * in_arm[:, None] for in_arm in other_arms)]
