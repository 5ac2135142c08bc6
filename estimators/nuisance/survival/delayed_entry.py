"""Weights for delayed entry. Patients who had an event before they would have entered are missing from the data.

Each patient is weighted by one over the chance that somebody like them lasts until entry, so that results describe
all patients from time zero, and not only the hardier ones who were seen (after Wang, Ying and Xu 2024).
"""

import numpy as np

from ...core.arrays import Floats
from ...data.information import is_wide
from ...data.stage_design import StageDesign
from ...numerics.families import GAUSSIAN
from ...numerics.kernel import Glm
from ..learners import GlmLearner, Regression
from .course import LEAST_OBSERVED, Hazards

_LARGEST_CORRECTION = 3.0  # of the models' own weight, either way


def entry_weights(stage: StageDesign, hazards: Hazards) -> Floats:
    """The models' weights, corrected by a regression of the doubly robust ones, which are too noisy to use."""
    modelled, robust = np.hstack([_both_weights(chunk) for _, chunk in hazards.chunks()])
    glm = Glm(GAUSSIAN, stage.design, robust / modelled, stage.weight)
    correction = GlmLearner(is_wide(stage)).fit(Regression(glm, stage.layout.contrast))(stage.design)
    return modelled * correction.clip(1 / _LARGEST_CORRECTION, _LARGEST_CORRECTION)


def _both_weights(hazards: Hazards) -> Floats:
    """One over the modelled chance of being seen; and a weight whose mean is right if either model is."""
    seen, robust, entered_before = np.zeros((3, len(hazards.arm)))
    for step in hazards.steps():
        entered, reaching = hazards.own(np.asarray(step.entered)), hazards.own(step.reaching)
        seen += (entered - entered_before) * reaching
        entered_before = entered
        passing = np.maximum(reaching * (1 - hazards.own(step.ending)), LEAST_OBSERVED)
        observed = np.maximum(hazards.own(step.observed), LEAST_OBSERVED)
        robust += (hazards.grid.start == step.number) / np.maximum(reaching, LEAST_OBSERVED)
        robust += (1 - entered) * hazards.residuals(step)[1] / (observed * passing)
    return np.array([1 / np.maximum(seen, LEAST_OBSERVED), robust])
