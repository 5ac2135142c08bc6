"""Augmentation: a prediction of the outcome that the loss then need not explain."""

import numpy as np

from ...core.arrays import Floats, Ints, row_chunks
from ...data.decision import StageDesign
from ...numerics.families import GAUSSIAN, Family
from ...numerics.kernel import Design, Glm
from ...numerics.lasso_cv import cross_validated_lasso, least_squares_lasso
from .spline_basis import SPLINES_PER_COLUMN, SplineBasis

_CHUNK_ROWS = 2048


def predict_outcome(stage: StageDesign, family: Family, propensity: Floats, folds: Ints, *, weighting: bool) -> Floats:
    """A lasso's prediction of each row's outcome, on the link scale.

    It is averaged over the arms so that taking it away leaves the target alone: equally under
    weighting, and by the propensity under A-learning.
    """
    model = _OutcomeModel(stage, propensity)
    at_propensity, *effects = model.predict(model.fit(family, folds))
    if not weighting:
        return at_propensity
    to_equal_shares = 1 / stage.n_arms - propensity[1:]
    return at_propensity + (to_equal_shares * effects).sum(axis=0)


class _OutcomeModel:
    """Main effects, and the modifiers' products with each arm's indicator less its propensity."""

    def __init__(self, stage: StageDesign, propensity: Floats) -> None:
        self.stage = stage
        self.z = stage.basis.z
        self.treatment_residuals = (stage.received - propensity)[1:]
        # Even for a linear score: whatever the splines explain is noise that it need not face.
        self.splines = SplineBasis.of(self.z)
        source = np.r_[np.arange(self.z.shape[1]), self.splines.columns.repeat(SPLINES_PER_COLUMN)]
        self.n_main = len(source)
        self.modifiers = np.flatnonzero(source < stage.layout.n_blip)

    def fit(self, family: Family, folds: Ints) -> Floats:
        """The coefficients of a cross-validated lasso."""
        stage = self.stage
        weights = stage.outcome_weight
        if family is GAUSSIAN:
            return least_squares_lasso(self._design, stage.y, weights, folds).coef
        width = self.n_main + (stage.n_arms - 1) * len(self.modifiers)
        columns = np.empty((stage.n_rows, width))
        for rows in row_chunks(stage.n_rows, _CHUNK_ROWS):
            columns[rows] = self._design(rows).z
        return cross_validated_lasso(Glm(family, Design.plain(columns), stage.y, weights), folds).coef

    def predict(self, coef: Floats) -> Floats:
        """The main effects' prediction, then each other arm's effect: shape (arms, rows)."""
        n_arms = self.stage.n_arms
        by_arm = np.zeros((n_arms, self.n_main))
        by_arm[0] = coef[: self.n_main]
        by_arm[1:, self.modifiers] = coef[self.n_main :].reshape(n_arms - 1, -1)
        chunks = row_chunks(self.stage.n_rows, _CHUNK_ROWS)
        return np.hstack([by_arm @ self._main_columns(rows).T for rows in chunks])

    def _main_columns(self, rows: Ints | slice) -> Floats:
        z = self.z[rows]
        return np.hstack([z, self.splines.values(z)])

    def _design(self, rows: Ints | slice) -> Design:
        main = self._main_columns(rows)
        interactions = [
            main.take(self.modifiers, axis=1) * residual[rows, None] for residual in self.treatment_residuals
        ]
        return Design.plain(np.hstack([main, *interactions]))
