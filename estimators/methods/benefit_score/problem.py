"""What a benefit score minimises: a weighted loss of eta, the score times the treatment's multiplier."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...core.errors import DataError
from ...data.decision import StageDesign
from ...numerics.families import BINOMIAL, POISSON
from ...numerics.kernel import Design, Glm, Grid, Moments, elastic_net_path
from ...numerics.kernel.path import PenalizedPath
from ...numerics.kernel.smooth import smooth_path
from ...outcomes import SurvivalOutcome
from .losses import LIKELIHOODS, CoxLoss, CustomLoss, FamilyLoss, Loss, MultinomialLoss
from .options import BenefitScoreOptions

# How each loss takes the outcome.
_AUGMENTED_BY_OFFSET = frozenset({"logistic", "poisson"})
_CENTRED = frozenset({"squared", "flipped", "flipped_hinge"})
_SHIFTED_TO_ZERO = frozenset({"outcome_weighted", "hinge"})
_WEIGHTED_BY_OUTCOME = frozenset({"exponential", "outcome_weighted", "flipped", "hinge", "flipped_hinge"})


@dataclass(frozen=True)
class Problem:
    """One decision's multipliers, weights and loss, whatever the form of the score."""

    options: BenefitScoreOptions
    stage: StageDesign
    propensity: Floats  # (arms, rows)
    augmentation: Floats | None  # each row's predicted outcome, on the loss's link scale

    @cached_property
    def loss_name(self) -> str:
        """The name of the loss, or `custom`."""
        return self.options.loss_for(self.stage.outcome.declared)

    @property
    def weighting(self) -> bool:
        """Whether the approach is inverse-propensity weighting, and not A-learning."""
        return self.options.approach == "weighting"

    @property
    def multinomial(self) -> bool:
        """Whether every arm, even the reference, has a score of its own."""
        return self.loss_name == "outcome_weighted" and self.stage.n_arms > 2

    @cached_property
    def multiplier(self) -> Floats:
        """With two arms, what multiplies each row's score: ±1, or the treatment less its propensity."""
        if self.weighting:
            return 2.0 * self.stage.arm - 1
        return self.stage.arm - self.propensity[1]

    @cached_property
    def balancing_weights(self) -> Floats:
        """Sampling weights times the IPCW and, under weighting, the inverse propensity of the arm received."""
        stage = self.stage
        weights = stage.outcome_weight
        if not self.weighting:
            return weights
        return weights * (stage.in_open_arm | self.options.paper) / (self.propensity * stage.received).sum(axis=0)

    @cached_property
    def coding(self) -> tuple[Ints, Floats]:
        """Under weighting, each row's group, and each group's multiplier of each score: shape (groups, scores).

        The arms' scores add up to zero. Where an arm is closed, a row's is measured from the mean of the open ones'.
        """
        stage = self.stage
        identity = np.eye(stage.n_arms)
        of_arms = identity[:, 1:] - identity[:, :1]
        if self.options.paper or not stage.has_closed_arms:
            return stage.arm, of_arms
        patterns, pattern = np.unique(stage.open_arms.T, axis=0, return_inverse=True)
        centres = patterns @ of_arms / patterns.sum(axis=1, keepdims=True)
        return pattern * stage.n_arms + stage.arm, np.vstack([of_arms - centre for centre in centres])

    @property
    def offset(self) -> Floats | None:
        """The augmentation, where it is added to eta and not taken from the outcome."""
        return self.augmentation if self.loss_name in _AUGMENTED_BY_OFFSET else None

    @cached_property
    def outcome(self) -> Floats:
        """The outcome less its augmentation or, where its origin would otherwise matter, its mean."""
        y = self.stage.y
        if self.loss_name == "exponential" and isinstance(self.stage.outcome, SurvivalOutcome):
            # This loss cannot take a negative pseudo-outcome. The weighted measure is right only if its weights are.
            censoring_weights = self.stage.sample.nuisances.censoring_weights
            assert censoring_weights is not None
            return censoring_weights * self.stage.outcome.y
        if self.augmentation is not None and self.offset is None:
            y = y - self.augmentation
        elif self.loss_name in _CENTRED and not self.options.paper:
            y = y - np.average(y, weights=self.balancing_weights)
        if self.loss_name in _SHIFTED_TO_ZERO:
            y = y - y.min()
        return y

    @cached_property
    def weights(self) -> Floats:
        """Each row's weight in the loss."""
        if self.loss_name == "exponential" and self.outcome.min() < 0:
            raise DataError("The exponential loss estimates a ratio of means, so the outcome cannot be negative.")
        if self.loss_name in _WEIGHTED_BY_OUTCOME:
            return self.balancing_weights * np.abs(self.outcome)
        return self.balancing_weights

    @cached_property
    def loss(self) -> Loss:
        """The smooth loss. A hinge has its own solver, and does not use this."""
        stage = self.stage
        if self.options.own_loss:
            return CustomLoss(self.options.own_loss, self.outcome)
        if self.loss_name == "cox":
            assert isinstance(stage.outcome, SurvivalOutcome)
            return CoxLoss(stage.outcome.survival)
        if self.multinomial:
            return MultinomialLoss(stage.received)
        zeros = np.zeros(stage.n_rows)
        if self.loss_name in LIKELIHOODS:
            offset = zeros if self.offset is None else self.offset
            return FamilyLoss(LIKELIHOODS[self.loss_name], self.outcome, offset)
        if self.loss_name == "exponential":  # exp(-eta) is the Poisson loss of a zero at -eta
            return FamilyLoss(POISSON, response=zeros, offset=zeros, sign=-1)
        return FamilyLoss(BINOMIAL, response=(self.outcome >= 0).astype(float), offset=zeros)

    @property
    def to_contrasts(self) -> Floats:
        """The matrix from the fitted scores to each arm's contrast with the reference: shape (arms - 1, scores)."""
        identity = np.eye(self.stage.n_arms)
        if self.multinomial:
            return identity[1:] - identity[0]
        if self.weighting:  # the reference's score is minus the sum of the others
            return identity[1:, 1:] + 1
        return identity[1:, 1:]

    def design(self, columns: Floats) -> Design:
        """The design whose linear predictor is eta, with one block of the columns per score."""
        if not self.weighting:
            return Design.plain(columns * self.multiplier[:, None])
        n_rows, width = columns.shape
        n_arms = self.stage.n_arms
        if self.multinomial:  # every row appears once per arm
            coding = np.eye(n_arms)
            z = np.tile(columns, (n_arms, 1))
            group = np.repeat(np.arange(n_arms), n_rows)
        else:
            z = columns
            group, coding = self.coding
        source = np.tile(np.arange(width), coding.shape[1])
        return Design(z, group, source, coding.repeat(width, axis=1))

    def glm(self, design: Design, weights: Floats) -> Glm | None:
        """The problem as a generalised linear model; None if its loss is not a family's."""
        loss = self.loss
        if not isinstance(loss, FamilyLoss):
            return None
        signed = replace(design, multiplier=loss.sign * design.multiplier)
        return Glm(loss.family, signed, loss.response, weights, loss.offset)

    def path(
        self, design: Design, weights: Floats, factors: Floats, lambdas: Floats | Grid, *, tolerance: float
    ) -> PenalizedPath:
        """The elastic net's path, with these penalty factors."""
        alpha = self.options.alpha
        if self.loss_name == "squared" and alpha < 1:
            # Mix the two penalties as if the outcome were standardised, but keep lambda's units.
            outcome_scale = np.sqrt(np.average(self.outcome**2, weights=self.balancing_weights))
            total = alpha + (1 - alpha) / outcome_scale
            alpha = alpha / total
            factors = factors * total
        glm = self.glm(design, weights)
        if glm is None:
            share = weights / weights.sum()
            return smooth_path(design, lambda eta: self.loss(eta, share), factors, lambdas, alpha, tolerance)
        most_terms = None
        if alpha == 1:
            n_free = int(np.sum(factors == 0))
            most_terms = max(self.stage.n_rows // 2, n_free + 1)
        return elastic_net_path(glm, factors, lambdas, alpha=alpha, most_terms=most_terms, tolerance=tolerance)

    def held_out_losses(self, design: Design, coefs: Floats, held_out: Flags) -> Floats:
        """What a fold adds to the total loss, at each row of `coefs`."""
        glm = self.glm(design, self.weights)
        if glm is None:
            training_weights = self.weights * ~held_out
            return np.array([self.loss_beyond(training_weights, design.predict(coef)) for coef in coefs])
        fold = glm.rows(held_out)
        if not fold.weight > 0:
            return np.zeros(len(coefs))
        if self.loss_name == "squared":
            fold = Moments.of(fold.design, fold.y, fold.weights)
        return fold.losses(coefs) * fold.weight

    def loss_beyond(self, training_weights: Floats, eta: Floats) -> float:
        """The total loss less a training set's. That is also right for Cox's, which is not a sum over rows."""
        return self.loss(eta, self.weights).total - self.loss(eta, training_weights).total
