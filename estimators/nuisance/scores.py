"""Doubly robust (AIPW) scores for a method to learn from. Those that value its rule are made apart from these."""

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
    is_fitted = stage.data.has_flexible_baseline or isinstance(stage.outcome, SurvivalOutcome)
    n_informative = stage.outcome.n_informative / stage.sampling.n_imputations
    if is_fitted or stage.layout.n_main == 1 or n_informative >= _ENOUGH_PER_COEFFICIENT * stage.layout.width:
        return expected_outcomes(stage, stage.data, "auto" if is_fitted else "linear", seed)
    # Contrasts about the arms' mean, so that the penalty favours no arm's outcomes over another's.
    n_arms = stage.n_arms
    design = stage.design.interacted(stage.basis.z, stage.arm, stage.layout.n_blip, np.eye(n_arms)[:, 1:] - 1 / n_arms)
    lasso = cross_validated_lasso(Glm(stage.family, design, stage.y, stage.outcome_weight), folds)
    links = np.empty((n_arms, stage.n_rows))
    for fold, coef in enumerate(lasso.held_out):
        links[:, folds == fold] = design.rows(folds == fold).predict_each(coef)
    return stage.outcome.plausible(stage.family.mean(links))


def doubly_robust_scores(stage: StageDesign, propensity: Floats, expected: Floats) -> Floats:
    """Each row's score under each arm, whose mean in any group is that group's mean outcome on the arm."""
    weights = stage.received * stage.ipcw / as_divisor(propensity, stage.data)
    return stage.outcome.aipw_scores(stage.y, expected, weights)
