"""Augmentation: a prediction of the outcome that the loss then need not explain."""

import numpy as np

from ..arrays import Floats, Ints, row_chunks
from ..decision import Decision
from ..families import Family
from ..kernel import Design, Glm
from ..learners import cross_validated_lasso
from .additive import Bends


def predict_outcome(decision: Decision, family: Family, chance: Floats, weighting: bool, folds: Ints) -> Floats:
    """The outcome that each row would have, averaged over arms so that taking it away leaves the target alone."""
    z, gaps = decision.basis.z, (decision.received - chance)[1:]
    bends = Bends.of(z)  # even for a linear score: whatever they explain is noise that it need not face
    main = z.shape[1] + 2 * len(bends.columns)
    modifiers = np.flatnonzero(np.r_[np.arange(z.shape[1]), bends.columns.repeat(2)] < decision.m)
    columns = np.empty((decision.n, main + len(gaps) * len(modifiers)))
    for rows in row_chunks(decision.n, 4096):
        own = np.hstack([z[rows], bends.values(z[rows])])
        columns[rows, :main], interacting = own, own.take(modifiers, axis=1)
        for arm, gap in enumerate(gaps):
            np.multiply(
                interacting, gap[rows, None], out=columns[rows, main + arm * len(modifiers) :][:, : len(modifiers)]
            )
    coef = cross_validated_lasso(Glm(family, Design.plain(columns), decision.y, decision.outcome_weight), folds).coef
    by_arm = np.zeros((1 + len(gaps), len(coef)))  # the main effects, and each arm's effect
    by_arm[0, :main], by_arm[1:, modifiers] = coef[:main], coef[main:].reshape(len(gaps), -1)
    baseline, *effects = by_arm @ columns.T
    return baseline + weighting * ((1 / decision.arms - chance[1:]) * effects).sum(axis=0)
