"""Augmentation: a prediction of the outcome that the loss then need not explain."""

import numpy as np

from ...core.arrays import Floats, Ints, row_chunks
from ...data.stage_design import StageDesign
from ...numerics.families import GAUSSIAN, Family
from ...numerics.kernel import Design, Glm
from ...numerics.lasso_cv import cross_validated_lasso, least_squares_lasso
from .additive import SplineBasis


def predict_outcome(stage: StageDesign, family: Family, propensity: Floats, weighting: bool, folds: Ints) -> Floats:
    """The outcome that each row would have, averaged over arms so that taking it away leaves the target alone."""
    z, gaps = stage.basis.z, (stage.received - propensity)[1:]
    bends = SplineBasis.of(z)  # even for a linear score: whatever they explain is noise that it need not face
    main = z.shape[1] + 2 * len(bends.columns)
    modifiers = np.flatnonzero(np.r_[np.arange(z.shape[1]), bends.columns.repeat(2)] < stage.layout.n_blip)

    def main_effects(rows: Ints | slice) -> Floats:
        part = z[rows]
        return np.hstack([part, bends.values(part)])

    def design(rows: Ints | slice) -> Design:
        own = main_effects(rows)
        return Design.plain(np.hstack([own, *(own.take(modifiers, axis=1) * gap[rows, None] for gap in gaps)]))

    y, weights = stage.y, stage.outcome_weight
    if family is GAUSSIAN:
        coef = least_squares_lasso(design, y, weights, folds).coef
    else:
        columns = np.empty((stage.n_rows, main + len(gaps) * len(modifiers)))
        for rows in row_chunks(stage.n_rows, 2048):
            columns[rows] = design(rows).z
        coef = cross_validated_lasso(Glm(family, Design.plain(columns), y, weights), folds).coef
    by_arm = np.zeros((1 + len(gaps), main))  # the main effects, and each arm's effect
    by_arm[0], by_arm[1:, modifiers] = coef[:main], coef[main:].reshape(len(gaps), -1)
    baseline, *effects = np.hstack([by_arm @ main_effects(rows).T for rows in row_chunks(stage.n_rows, 2048)])
    return baseline + weighting * ((1 / stage.n_arms - propensity[1:]) * effects).sum(axis=0)
