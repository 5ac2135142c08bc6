"""Each arm's mean outcome by the usual estimators, from crude to doubly robust.

Each is given as a score per row, whose weighted mean is the estimate and whose spread gives its standard error.
"""

from functools import cached_property

import numpy as np

from ..core.arrays import Flags, Floats
from ..data.information import is_wide
from ..data.scores import scores_of
from ..data.stage_design import StageDesign
from ..nuisance.scores import arm_weights
from ..numerics.families import GAUSSIAN
from ..numerics.glm import regress, weak_ridge
from ..numerics.kernel import Glm
from ..outcomes import CountOutcome, SurvivalOutcome


class ArmMeans:
    """Scores of shape (arms, rows) on one stage. `weights` are those that the scores will be averaged with."""

    def __init__(self, stage: StageDesign, propensity: Floats, weights: Floats) -> None:
        self._stage = stage
        self._propensity = propensity
        self._weights = weights

    def crude(self) -> Floats:
        """The arms as observed: for rates, events over person-time. Only censoring is allowed for."""
        stage = self._stage
        outcome = stage.outcome
        if isinstance(outcome, SurvivalOutcome):
            return np.array([self._product_limit(outcome, stage.arm == arm) for arm in range(stage.n_arms)])
        weights = outcome.known.astype(float)
        if isinstance(outcome, CountOutcome) and outcome.exposure is not None:
            weights = weights * outcome.exposure
        return self._normalised(stage.received * weights, stage.weight)

    def weighted(self) -> Floats:
        """Inverse-propensity weighting, normalised in each arm (Hájek). The propensity counts as known."""
        return self._normalised(arm_weights(self._stage, self._propensity) * self._stage.ipcw, self._weights)

    def regression(self) -> Floats | None:
        """Standardisation of a regression with arm interactions, by the delta method; None on wide data."""
        stage = self._stage
        if is_wide(stage):
            return None
        means, ridge = self._regression
        design = stage.design
        fitted = (means * stage.received).sum(axis=0)
        working_weights = stage.outcome_weight * stage.family.variance(fitted)
        information = design.gram(working_weights) + np.diag(ridge)
        leverage = np.minimum(design.leverage(working_weights, ridge) * stage.sampling.n_imputations, 0.9)
        residuals = stage.outcome_weight * (stage.y - fitted) / np.sqrt(1 - leverage)
        scores = []
        for mean, from_z in zip(means, design.from_z, strict=True):
            gradient = (self._weights * stage.family.variance(mean)) @ design.z @ from_z
            through_coefficients = residuals * design.predict(np.linalg.solve(information, gradient)) / self._weights
            scores.append(mean + through_coefficients - np.average(through_coefficients, weights=self._weights))
        return np.array(scores)

    def _product_limit(self, outcome: SurvivalOutcome, in_arm: Flags) -> Floats:
        influence = np.zeros(len(in_arm))
        mean, influence[in_arm] = outcome.crude_mean(in_arm, self._stage.cohort.sampling.weights)
        return scores_of(mean, influence, self._stage.weight)

    @cached_property
    def _regression(self) -> tuple[Floats, Floats]:
        """Each row's fitted mean under each arm, and the fit's ridge."""
        stage = self._stage
        contrast = stage.layout.contrast
        glm = Glm(stage.family, stage.design, stage.y, stage.outcome_weight)
        # Rows without an outcome can leave a column aliased.
        least = 1e-9 * glm.weights.mean() * contrast if stage.family is GAUSSIAN else 1e-3 * weak_ridge(glm, contrast)
        solution = regress(glm, contrast, ridge=least)
        return stage.outcome.plausible(stage.family.mean(stage.design.predict_each(solution.coef))), solution.ridge

    def _normalised(self, weights: Floats, averaged_with: Floats) -> Floats:
        y = self._stage.y
        weights = weights / np.average(weights, axis=1, weights=averaged_with)[:, None]
        means = np.average(weights * y, axis=1, weights=averaged_with)[:, None]
        return means + weights * (y - means)
