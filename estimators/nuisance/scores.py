"""Doubly robust (AIPW) scores of one decision. Methods learn from them, and the evaluator chains them over time."""

import numpy as np

from ..core.arrays import Floats, Ints
from ..data.stage_design import StageDesign
from ..numerics.kernel import Glm
from ..numerics.lasso_cv import cross_validated_lasso
from ..outcomes import SurvivalOutcome
from .outcome import expected_outcomes
from .propensity import as_divisor

_ENOUGH_PER_COEFFICIENT = 30  # rows, or events: with so many, a regression hardly overfits


def outcomes_by_arm(stage: StageDesign, folds: Ints, seed: int) -> Floats:
    """Each row's expected outcome under each arm: shape (arms, rows).

    A stack's predictions and a survival model's are held out already. Otherwise they are a regression's or, on few
    rows, the held-out ones of a lasso.
    """
    is_fitted = stage.has_flexible_baseline or isinstance(stage.outcome, SurvivalOutcome)
    n_informative = stage.outcome.n_informative / stage.sampling.n_imputations
    if is_fitted or stage.layout.n_main == 1 or n_informative >= _ENOUGH_PER_COEFFICIENT * stage.layout.width:
        return expected_outcomes(stage, stage, "auto" if is_fitted else "linear", seed)
    # Contrasts about the arms' mean, so that the penalty favours no arm's outcomes over another's.
    n_arms = stage.n_arms
    design = stage.design.interacted(stage.basis.z, stage.arm, stage.layout.n_blip, np.eye(n_arms)[:, 1:] - 1 / n_arms)
    lasso = cross_validated_lasso(Glm(stage.family, design, stage.y, stage.outcome_weight), folds)
    links = np.empty((n_arms, stage.n_rows))
    for fold, coef in enumerate(lasso.held_out):
        links[:, folds == fold] = design.rows(folds == fold).predict_each(coef)
    return stage.outcome.plausible(stage.family.mean(links))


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
