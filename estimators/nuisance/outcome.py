"""The outcome model (Q-function) behind a rule's value."""

from collections.abc import Callable

import numpy as np

from ..core.arrays import Floats
from ..data.basis import Basis
from ..data.cohort import StageData
from ..data.covariates import SITE
from ..data.information import is_wide
from ..data.resampling import FoldMaker
from ..data.stage_design import StageDesign
from ..numerics.kernel import Design, Glm
from ..outcomes import SurvivalOutcome
from ..spec.specification import LearnerChoice, stacking_of
from .learners import GlmLearner, Regression, flexible_learner


def expected_outcomes(training: StageDesign, new: StageDesign, choice: LearnerChoice, seed: int) -> Floats:
    """Fit on the training rows, and predict new rows' mean outcome under each arm: shape (arms, rows).

    The parametric model is one regression with arm interactions. A flexible learner is fitted within each arm.
    For survival the event's hazard model, which is cross-fitted already, takes the place of that regression.
    """
    is_event_model = isinstance(training.outcome, SurvivalOutcome) and flexible_learner(choice) is None
    stacked = new.nuisances.links if stacking_of(choice) or is_event_model else None
    if stacked is not None and training.is_last:
        return training.outcome.plausible(training.family.mean(stacked))
    z = training.basis.z if new is training else training.basis.apply(new.covariates)
    learner = flexible_learner(choice) if training.layout.n_main > 1 else None
    if learner is None:
        # The stack predicts the outcome as observed. What other later treatment would add is left to the regression.
        offset = None if stacked is None else _own_arms_link(training)
        glm = Glm(training.family, training.design, training.y, training.outcome_weight, offset)
        predict = GlmLearner(wide=is_wide(training)).fit(Regression(glm, training.layout.contrast))
        links = [predict(training.layout.design(z, np.full(len(z), arm))) for arm in range(training.n_arms)]
        if stacked is not None:
            links = links + stacked
    else:
        glm = Glm(training.family, Design.plain(training.basis.z), training.y, training.outcome_weight)
        everybody = Regression(glm, training.basis.contrast, FoldMaker(training.cohort, seed)("outcome"))
        fits = [learner.fit(everybody.without(training.arm != arm)) for arm in range(training.n_arms)]
        links = under_each_arm(lambda z, arm: fits[arm](Design.plain(z)), z, training.basis, new.data)
    return training.outcome.plausible(training.family.mean(np.array(links)))


def under_each_arm(predict: Callable[[Floats, int], Floats], z: Floats, basis: Basis, stage: StageData) -> Floats:
    """A flexible model's prediction under each arm, of shape (arms, rows), for a stage's rows `z` in this basis.

    Where a site never gave some arm, such a model cannot tell the arm from the site. The differences between the arms
    are then those that it predicts for the same patient at the sites that gave every arm.
    """
    arms = range(len(stage.arms))
    links = np.array([predict(z, arm) for arm in arms])
    if stage.sites is None or not stage.sites.within:
        return links
    complete = stage.sites.chose(stage.arm, len(arms)).all(axis=0)
    if complete.all() or not complete.any():
        return links
    at_typical_site = np.where(np.array(basis.names) == SITE, complete @ z / complete.sum(), z)
    typical = np.array([predict(at_typical_site, arm) for arm in arms])
    typical += (links - typical)[:, complete].mean(axis=1, keepdims=True)  # a blend of sites is no real one
    own = stage.arm, np.arange(len(z))
    return np.where(complete, links, typical + links[own] - typical[own])


def _own_arms_link(stage: StageDesign) -> Floats:
    links = stage.nuisances.links
    assert links is not None
    return links[stage.arm, np.arange(stage.n_rows)]
