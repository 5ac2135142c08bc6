"""Figures that cannot be right stop the analysis. They come of nuisance models that fail, and would mislead."""

from collections.abc import Iterable

import numpy as np

from ..core.arrays import Floats
from ..core.errors import ImpossibleEstimateError
from ..data.sampling import Sampling
from ..data.scores import Mean, Scores
from ..data.stage_design import StageDesign
from ..spec.inference import Inference
from ..spec.outcome import Outcome

_BEYOND_CHANCE = 3.0  # standard errors
_NEVER_CHANCE = 0.25  # of the outcome's range: a model that fails makes its standard errors huge too
_FAR = 5.0  # standard errors of the weighted estimate
_LARGE = 0.1  # standard deviations of the outcome
_REMEDY = (
    "A few patients have extreme weights, or a model fails on patients that it was not fitted on. Check any given "
    "propensity or learner, use fewer terms, group rare categories, or set `propensity.trim`."
)


def require_possible(means: Iterable[Mean], outcome: Outcome) -> None:
    """Refuse a mean outcome that lies outside the outcome's range by more than chance allows."""
    if outcome.type == "continuous":
        return
    highest = 1.0 if outcome.is_risk else outcome.horizon or np.inf
    for mean in means:
        if max(-mean.estimate, mean.estimate - highest) > min(_BEYOND_CHANCE * mean.se, _NEVER_CHANCE * highest):
            measure = "risk" if outcome.is_risk else "rate" if outcome.type == "count" else "time"
            raise ImpossibleEstimateError(
                f"The doubly robust estimate of a policy's mean {measure} is {mean.estimate:.2g}, which is impossible. "
                + _REMEDY
            )


def require_near_its_parts(
    stage: StageDesign, scores: Floats, expected: Floats, weighted: Floats, sampling: Sampling, inference: Inference
) -> None:
    """Refuse a doubly robust effect that is far from both the outcome model's own and the propensity's own.

    If either model is right, it is near that one. The arrays hold each of the three's scores: shape (arms, rows).
    """
    sd = stage.y[stage.outcome.known].std()
    for arm in range(1, stage.n_arms):
        robust, modelled = (np.average(each[arm] - each[0], weights=sampling.weights) for each in (scores, expected))
        by_weights = Scores(weighted[arm] - weighted[0], sampling, inference).mean()
        low, high = sorted((modelled, by_weights.estimate))
        if max(low - robust, robust - high) > max(_FAR * by_weights.se, _LARGE * sd):
            raise ImpossibleEstimateError(
                f"The doubly robust effect of {stage.data.assignment.name(arm)} is {robust:.2g}, far from both of its "
                f"parts: {modelled:.2g} by the outcome model, and {by_weights.estimate:.2g} by weighting. {_REMEDY}"
            )
