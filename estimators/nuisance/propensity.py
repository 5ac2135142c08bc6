"""The treatment model: a logistic or multinomial regression of the arm received."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Floats, Ints, indicators
from ..core.counts import counted
from ..core.errors import DataError, quoted
from ..core.notes import Note
from ..data.basis import Basis, independent
from ..data.stage_design import StageDesign
from ..methods.step_results import Nuisance
from ..numerics.estimating_equations import Equations, predictors, solve
from ..numerics.families import BINOMIAL
from ..numerics.glm import regress, sparse_regress
from ..numerics.kernel import Design, Glm
from ..numerics.solution import Solution
from .learners import cross_predict, learn


def softmax(logits: Floats) -> Floats:
    odds = np.exp(logits - logits.max(axis=0))
    return odds / odds.sum(axis=0)


@dataclass(frozen=True)
class TreatmentModel:
    basis: Basis
    arm: Ints
    arms: int
    weights: Floats  # zero for rows that the model leaves out
    known: Floats | None = None
    start: Floats | None = None  # coefficients to begin from, with two arms
    title: str = "propensity model"

    clip: float | None = None
    learner: Any = None
    folds: Callable[[str], Ints] | None = None
    cross_fitted: bool = True

    @classmethod
    def of(cls, decision: StageDesign, folds: Callable[[str], Ints] | None = None) -> "TreatmentModel":
        """The propensity model as the plan gives it."""
        stage, start = decision.stage, decision.propensity_start
        basis, weights = decision.propensity_basis, decision.weight
        return cls(
            basis,
            decision.arm,
            decision.arms,
            weights,
            stage.known_propensity,
            start,
            clip=stage.clip,
            learner=stage.learner,
            folds=folds,
        )

    @property
    def flexible(self) -> bool:
        return self.known is None and self.learner not in (None, "logistic") and self.basis.z.shape[1] > 1

    def predict(self, z: Floats) -> Floats:
        """Other rows' logits, from a model of all these."""
        if self.flexible:
            return self.clipped(self._learn(lambda *data: learn(*data)(z))[0])
        return self.clipped(self.unclipped(self.fit(), z))

    def _learn(self, regression: Callable[..., Floats]) -> tuple[Floats, int]:
        """Each arm against the reference, and how many rows had their odds held within 1 to 99."""
        assert self.folds
        z, folds, limit = self.basis.z, self.folds("propensity"), np.log(99)
        pairs = (((self.arm == k).astype(float), self.weights * np.isin(self.arm, (0, k))) for k in range(1, self.arms))
        logits = np.array(
            [regression(self.learner, BINOMIAL, z, treated, weights, folds) for treated, weights in pairs]
        )
        return np.vstack([0 * logits[0], logits.clip(-limit, limit)]), int((np.abs(logits) > limit).any(axis=0).sum())

    def fit(self) -> Nuisance:
        if self.known is not None:
            return Nuisance(None)
        if self.flexible:
            logits, clipped = self._learn(
                cross_predict if self.cross_fitted else lambda *data: learn(*data)(self.basis.z)
            )
            message = f"The {self.title} was held within 1% and 99% for {counted(clipped, 'row')}."
            return Nuisance(
                None, logits, notes=self.basis.notes + (Note("propensity_clipped", message),) * (clipped > 0)
            )
        pairs = [self._against_reference(k) for k in range(1, self.arms)]
        model = pairs[0][0]
        if self.arms > 2:  # the pairwise fits are consistent, so they start the joint one (Begg and Gray 1984)
            parts = zip(*((fit.coef, fit.support, fit.ridge) for fit, _ in pairs), strict=True)
            coef, support, ridge = map(np.concatenate, parts)
            start = Solution(coef, support, ridge)
            model = solve(lambda coef: self.equations(start, coef), start)
        notes = list(self.basis.notes)
        if any(screened for _, screened in pairs):
            message = f"The {self.title} has too many terms for the data, so a lasso chose among them."
            notes.append(Note("wide_propensity", message))
        if model.ridge.any():
            names = quoted(self.basis.names[k] for k in self.separating(model))
            message = (
                f"In the {self.title}, the arm is certain at some values of {names}. "
                "A weak penalty keeps the model finite; effects in those patients are extrapolated."
            )
            notes.append(Note("treatment_separation", message))
        return Nuisance(model, notes=tuple(notes))

    def separating(self, model: Solution) -> Ints:
        return np.flatnonzero(model.ridge.reshape(self.arms - 1, -1).any(axis=0))

    def logits(self, nuisance: Nuisance) -> Floats:
        """Log odds of each arm against the reference: shape (arms, rows)."""
        return self.clipped(self.unclipped(nuisance))

    def clipped(self, logits: Floats) -> Floats:
        if self.clip is None:
            return logits
        propensity = softmax(logits)
        low = propensity < self.clip
        propensity = np.where(
            low, self.clip, propensity * (1 - self.clip * low.sum(axis=0)) / (propensity * ~low).sum(axis=0)
        )
        return np.log(propensity / propensity[0])

    def unclipped(self, nuisance: Nuisance, z: Floats | None = None) -> Floats:
        if nuisance.logits is not None:
            return nuisance.logits
        if nuisance.model is None:
            assert self.known is not None
            return np.log(self.known / self.known[0])
        z = self.basis.z if z is None else z
        logits = np.zeros((self.arms, len(z)))
        logits[1:] = nuisance.model.coef.reshape(self.arms - 1, -1) @ z.T
        return logits

    def equations(self, model: Solution, coef: Floats | None = None) -> Equations:
        masks = model.support.reshape(self.arms - 1, -1)
        blocks = [self.basis.z if mask.all() else self.basis.z[:, mask] for mask in masks]
        logits = predictors(blocks, model.coef[model.support] if coef is None else coef)
        propensity = softmax(np.vstack([np.zeros(len(self.arm)), logits]))[1:]
        scores = self.weights * (indicators(self.arm, self.arms)[1:] - propensity)
        slopes = self.weights * propensity[:, None] * (np.eye(self.arms - 1)[:, :, None] - propensity)
        return Equations(blocks, scores, slopes, model.ridge[model.support])

    def _against_reference(self, arm: int) -> tuple[Solution, bool]:
        """One arm's logistic fit, and whether a lasso had to screen its columns."""
        treated = self.arm == arm
        weights = self.weights if self.arms == 2 else self.weights * (treated | (self.arm == 0))
        design = Design.plain(self.basis.z)
        glm = Glm(BINOMIAL, design, treated.astype(float), weights)
        rows, in_arm = np.count_nonzero(weights), np.count_nonzero(weights[treated])
        wide = design.width > 2 and (rows < 4 * design.width or min(in_arm, rows - in_arm) < design.width)
        support = None
        if wide:
            intercept = np.arange(design.width) == 0
            support = intercept | (sparse_regress(glm, intercept, np.log(rows), int(rows) // 8) != 0)
        if min(in_arm, rows - in_arm) == 0:
            raise DataError(f"An arm has no rows in the {self.title}. Use more patients.")
        if wide or rows < len(weights):  # columns can be aliased among the rows used
            offered = np.ones(design.width, bool) if support is None else support
            support = independent(design.gram(weights), offered, True)
        return regress(glm, self.basis.contrast, support, start=self.start), bool(wide)


def overlap_weights(logits: Floats, received: Floats) -> tuple[Floats, Floats]:
    """Weights (1/p_A) / sum_k(1/p_k), which are |a - p| for two arms, and d log(weight) / d logits."""
    shares = softmax(-logits)
    return np.einsum("ki,ki->i", shares, received), shares - received
