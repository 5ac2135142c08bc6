"""Linear estimating equations: instruments times the residual y - f(x) - blip."""

import numpy as np

from ...core.arrays import Floats
from ...data.decision import StageDesign
from ...numerics.estimating_equations import Equations
from ...numerics.glm import Solution
from ...numerics.sandwich import leverage


def linear_equations(
    stage: StageDesign, solution: Solution, instruments: Floats, instrument_derivatives: Floats | None
) -> tuple[Equations, Floats]:
    """The equations at a solution, and each row's leverage.

    `instruments`, of shape (predictors, rows), multiplies each linear predictor's columns.
    `instrument_derivatives`, of shape (predictors, arms - 1, rows), is its derivative in the
    treatment logits; None if it does not depend on them.
    """
    blocks = stage.blocks(solution.support)
    ridge = solution.ridge[solution.support]
    in_mean = stage.in_mean
    residual = stage.y - stage.design.predict(solution.coef)
    equations = Equations(
        blocks=blocks,
        contributions=instruments * residual,
        jacobian_terms=instruments[:, None] * in_mean,
        ridge=ridge,
        logit_derivatives=None if instrument_derivatives is None else instrument_derivatives * residual,
        outcome_derivatives=instruments,
    )
    is_least_squares = np.array_equal(instruments, instruments[0] * in_mean)
    if is_least_squares:  # its leverage has a quicker form
        return equations, stage.design.columns(solution.support).leverage(instruments[0], ridge)
    return equations, leverage(blocks, instruments, in_mean, ridge)
