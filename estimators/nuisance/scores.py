"""Doubly robust (AIPW) scores of one decision. Methods learn from them, and the evaluator chains them over time."""

import numpy as np

from ..core.arrays import Floats
from ..data.stage_design import StageDesign
from .propensity import as_divisor


def arm_weights(stage: StageDesign, propensity: Floats) -> Floats:
    """One over the propensity in the arm that each row received, and zero in the others: shape (arms, rows).

    `propensity` is that of every arm, or of the arm received alone.
    """
    return stage.received / as_divisor(propensity, stage)


def augmented(stage: StageDesign, y: Floats, expected: Floats, weights: Floats) -> Floats:
    """The AIPW score: a model's prediction of `y`, corrected by its weighted residual.

    With delayed entry it also allows for the error in the weights for entry, which decide the mix of patients.
    """
    scores = expected + weights * (y - expected)
    if stage.entry_residuals is None:
        return scores
    mean = np.average(expected, axis=-1, weights=stage.entry_weights, keepdims=True)
    return scores + (expected - mean) * stage.entry_residuals


def doubly_robust_scores(stage: StageDesign, propensity: Floats, expected: Floats, y: Floats | None = None) -> Floats:
    """Each row's score under each arm, whose mean in any group is that group's mean outcome on the arm.

    `y` is another measure of the same patients' outcome, such as their risk by an earlier time.
    """
    return augmented(stage, stage.y if y is None else y, expected, arm_weights(stage, propensity) * stage.ipcw)
