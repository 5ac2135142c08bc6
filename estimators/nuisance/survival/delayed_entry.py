"""Weights for delayed entry. Patients who had an event before they would have entered are missing from the data.

Each patient is weighted by one over the chance that somebody like them lasts until entry, so that results describe
all patients from time zero, and not only the hardier ones who were seen (after Wang, Ying and Xu 2024).
"""

import numpy as np

from ...core.arrays import Floats
from ...history.decision import Decision, is_wide
from ...numerics.families import GAUSSIAN
from ...numerics.kernel import Glm
from ..learners import GlmLearner, Regression
from .course import LEAST_OBSERVED, Hazards

_LEAST_REACHING = 0.1
_LARGEST_CORRECTION = 3.0  # of the models' own weight, either way


def entry_weights(decision: Decision, hazards: Hazards) -> tuple[Floats, Floats]:
    """Each patient's weight, and the relative departure of their doubly robust weight from it.

    The doubly robust weights are noisy, and may be negative. So a regression of them only corrects the models' own.
    """
    modelled, ratio = np.hstack([_both_weights(chunk) for _, chunk in hazards.chunks()])
    glm = Glm(GAUSSIAN, decision.design, ratio, decision.weight)
    correction = GlmLearner(is_wide(decision)).fit(Regression(glm, decision.layout.contrast))(decision.design)
    correction = correction.clip(1 / _LARGEST_CORRECTION, _LARGEST_CORRECTION)
    return modelled * correction, ratio / correction - 1


def _both_weights(hazards: Hazards) -> Floats:
    """One over the modelled chance of being seen; and a factor that makes its mean right if either model is.

    The factor divides by the probability of no event so far. Where that is small its event model is one whose hazard
    stops, so that a few frail survivors do not get huge weights; for them it rests on the model of entry.
    """
    grid = hazards.grid
    seen, robust, entered_before = np.zeros((3, len(hazards.arm)))
    for step in hazards.steps():
        entered, reaching = hazards.own(np.asarray(step.entered)), hazards.own(step.reaching)
        seen += (entered - entered_before) * reaching
        entered_before = entered

        before = np.maximum(reaching, _LEAST_REACHING)
        after = np.maximum(reaching * (1 - hazards.own(step.ending)), _LEAST_REACHING)
        ended = (grid.stop == step.number + 1) & (grid.event | grid.competing)
        residual = ended - hazards.at_risk(step) * (1 - after / before)
        observed = np.maximum(hazards.own(step.observed), LEAST_OBSERVED)
        robust += (grid.start == step.number) / before + (1 - entered) * residual / (observed * after)
    seen = np.maximum(seen, LEAST_OBSERVED)
    return np.array([1 / seen, robust * seen])
