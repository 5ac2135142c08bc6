"""Linear estimating equations: instruments times the residual y - f(x) - blip."""

import numpy as np

from ...core.arrays import Floats
from ...data.stage_design import StageDesign
from ...numerics.estimating_equations import Equations
from ...numerics.sandwich import leverage
from ...numerics.solution import Solution


def linear_equations(
    stage: StageDesign, solution: Solution, instruments: Floats, in_logits: Floats | None
) -> tuple[Equations, Floats]:
    """The equations at a solution, and each row's leverage.

    `instruments` multiplies each predictor's columns, and `in_logits` is its derivative in the treatment logits.
    """
    blocks, enters, ridge = stage.blocks(solution.support), stage.in_mean, solution.ridge[solution.support]
    residual = stage.y - stage.design.predict(solution.coef)
    in_logits = None if in_logits is None else in_logits * residual
    equations = Equations(blocks, instruments * residual, instruments[:, None] * enters, ridge, in_logits, instruments)
    if np.array_equal(instruments, instruments[0] * enters):  # least squares, whose leverage has a quicker form
        return equations, stage.design.columns(solution.support).leverage(instruments[0], ridge)
    return equations, leverage(blocks, instruments, enters, ridge)
