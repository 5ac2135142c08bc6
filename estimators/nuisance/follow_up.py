"""Weights that make the mean of patients' rates a rate, even where an event can end follow-up.

A patient's own rate, count over time, is too high on average if the event that was counted also stopped the clock.
Weighted by time over its mean in like patients of the same arm, the time cancels, and the residual count is left.
If that mean is right, these weights average 1 at any covariates and arm. So, unlike an offset, they leave the arms'
balance intact. Where events end follow-up it is seldom log-linear, so it may be a stack's.
"""

import numpy as np

from ..core.arrays import Floats
from ..data.information import is_wide
from ..data.sample import Sample
from ..data.stage_design import StageDesign
from ..numerics.families import POISSON
from ..numerics.kernel import Glm
from ..outcomes import CountOutcome
from .auto.choice import choose_model
from .learners import GlmLearner, Regression


def follow_up_weights(sample: Sample, may_stack: bool, seed: int) -> Floats | None:
    """Each row's follow-up over its prediction at the last stage reached; None if all are followed alike."""
    outcome = sample.cohort.outcome
    if not isinstance(outcome, CountOutcome) or outcome.exposure is None or np.ptp(outcome.exposure) == 0:
        return None
    time = outcome.exposure / outcome.exposure.mean()
    expected = np.ones(len(time))
    last_period = sum(sample.cohort.reached(index) for index in range(len(sample.cohort.stages))) - 1
    for index, period in enumerate(sample.cohort.stages):
        rows = period.patient
        ended_here = (outcome.known & (last_period == index))[rows]
        if not ended_here.any():
            continue
        stage = StageDesign(sample, index)
        glm = Glm(POISSON, stage.design, time[rows], stage.outcome_weight * ended_here)
        too_few = is_wide(stage) or ended_here.sum() < 3 * stage.layout.width
        regression = Regression(glm, stage.layout.contrast)
        predict = None
        if may_stack and stage.layout.n_main > 1:
            _, predict = choose_model(stage, "follow-up", regression, wide=too_few, stacking="auto", seed=seed)
        link = (predict or GlmLearner(wide=too_few).fit(regression))(stage.design)
        expected[rows[ended_here]] = POISSON.mean(link)[ended_here]
    return time / expected.clip(time.min(), time.max())
