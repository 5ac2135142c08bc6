"""A benefit score's minimisation: the multipliers c, the weights, and the loss of eta = c * f(x)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Floats
from ...core.errors import DataError
from ...data.stage_design import StageDesign
from ...numerics.families import BINOMIAL, POISSON
from ...numerics.kernel import Design, Glm, Grid, Moments, elastic_net_path
from ...numerics.kernel.path import PenalizedPath
from ...numerics.kernel.smooth import smooth_path
from ...outcomes import SurvivalOutcome
from .losses import LIKELIHOODS, CoxLoss, CustomLoss, FamilyLoss, Loss, MultinomialLoss
from .options import BenefitScoreOptions


@dataclass(frozen=True)
class Problem:
    options: BenefitScoreOptions
    stage: StageDesign
    propensity: Floats
    augmentation: Floats | None

    @cached_property
    def name(self) -> str:
        return self.options.loss_for(self.stage.outcome.declared.type)

    @property
    def weighting(self) -> bool:
        return self.options.approach == "weighting"

    @property
    def multinomial(self) -> bool:
        return self.name == "outcome_weighted" and self.stage.n_arms > 2

    @cached_property
    def c(self) -> Floats:
        """With two arms, each row's multiplier."""
        return 2.0 * self.stage.arm - 1 if self.weighting else self.stage.arm - self.propensity[1]

    @cached_property
    def balance(self) -> Floats:
        stage = self.stage
        weights = stage.weight if self.name == "cox" else stage.outcome_weight
        return weights / (self.propensity * stage.received).sum(axis=0) if self.weighting else weights

    @cached_property
    def outcome(self) -> Floats:
        """Less its augmentation or, where its origin would otherwise matter, its mean."""
        y = self.stage.y
        if self.augmentation is not None and self.name not in ("logistic", "poisson"):
            y = y - self.augmentation
        elif self.name in ("squared", "flipped", "flipped_hinge") and not self.options.paper:
            y = y - np.average(y, weights=self.balance)
        return y - y.min() if self.name in ("outcome_weighted", "hinge") else y

    @cached_property
    def weights(self) -> Floats:
        if self.name == "exponential" and self.outcome.min() < 0:
            raise DataError("The exponential loss estimates a ratio of means, so the outcome cannot be negative.")
        by_outcome = self.name not in (*LIKELIHOODS, "cox", "custom")
        return self.balance * np.abs(self.outcome) if by_outcome else self.balance

    @cached_property
    def loss(self) -> Loss:
        stage, zeros = self.stage, np.zeros(self.stage.n_rows)
        if self.name == "custom":
            assert self.options.own_loss
            return CustomLoss(self.options.own_loss, self.outcome, zeros)
        if self.name == "cox":
            assert isinstance(stage.outcome, SurvivalOutcome)
            return CoxLoss(stage.outcome.survival)
        if self.name in LIKELIHOODS:
            linked = self.augmentation is not None and self.name != "squared"
            return FamilyLoss(LIKELIHOODS[self.name], self.outcome, self.augmentation if linked else zeros)  # pyright: ignore[reportArgumentType]
        if self.name == "exponential":
            return FamilyLoss(POISSON, zeros, zeros, -1)
        if self.multinomial:
            return MultinomialLoss(stage.received)
        return FamilyLoss(BINOMIAL, (self.outcome >= 0).astype(float), zeros)

    def design(self, basis: Floats) -> Design:
        """One block of the basis per score."""
        arms, width = self.stage.n_arms, basis.shape[1]
        if not self.weighting:
            return Design.plain(basis * self.c[:, None])
        if self.multinomial:
            group = np.repeat(np.arange(arms), len(basis))
            return Design(
                np.tile(basis, (arms, 1)), group, np.tile(np.arange(width), arms), np.eye(arms).repeat(width, 1)
            )
        coding = np.eye(arms)[:, 1:] - np.eye(arms)[:, :1]
        return Design(basis, self.stage.arm, np.tile(np.arange(width), arms - 1), coding.repeat(width, 1))

    @property
    def to_contrasts(self) -> Floats:
        """From the fitted scores to each arm's against the reference. Under weighting the scores sum to zero."""
        identity = np.eye(self.stage.n_arms)
        if self.multinomial:
            return identity[1:] - identity[0]
        return identity[1:, 1:] + self.weighting

    def glm(self, design: Design, weights: Floats) -> Glm | None:
        loss = self.loss
        if not isinstance(loss, FamilyLoss):
            return None
        signed = Design(design.z, design.group, design.source, loss.sign * design.multiplier)
        return Glm(loss.family, signed, loss.response, weights, loss.offset)

    def path(
        self, design: Design, weights: Floats, factors: Floats, lambdas: Floats | Grid, tolerance: float
    ) -> PenalizedPath:
        alpha = self.options.alpha
        if self.name == "squared" and alpha < 1:  # as if the outcome were standardised, but for lambda's units
            spread = np.sqrt(np.average(self.outcome**2, weights=self.balance))
            total = alpha + (1 - alpha) / spread
            alpha, factors = alpha / total, factors * total
        if glm := self.glm(design, weights):
            most_terms = max(self.stage.n_rows // 2, int(np.sum(factors == 0)) + 1) if alpha == 1 else None
            return elastic_net_path(glm, factors, lambdas, alpha=alpha, most_terms=most_terms, tolerance=tolerance)
        share = weights / weights.sum()
        return smooth_path(design, lambda eta: self.loss(eta, share), factors, lambdas, alpha, tolerance)

    def held_out_loss(self, design: Design, coefs: Floats, held: np.ndarray) -> Floats:
        """What a fold adds to the total loss: also right for Cox's, which is not a sum over rows."""
        if (glm := self.glm(design, self.weights)) is not None:
            part = glm.rows(held)
            if self.name == "squared" and part.weight > 0:
                part = Moments.of(part.design, part.y, part.weights)
            return part.losses(coefs) * part.weight if part.weight > 0 else np.zeros(len(coefs))
        etas, training = map(design.predict, coefs), self.weights * ~held
        return np.array([self.loss(eta, self.weights)[0] - self.loss(eta, training)[0] for eta in etas])
