"""What a benefit score minimises: the losses of Chen et al. (2017), and the options that choose among them.

A loss is a weighted function of eta: the score times a multiplier that codes the treatment received.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field
from scipy.special import log_softmax

from ...core.arrays import Flags, Floats, Ints
from ...core.errors import DataError
from ...core.scale import Scale
from ...history.decision import Decision
from ...numerics.cox import RiskSets
from ...numerics.families import BINOMIAL, GAUSSIAN, POISSON, Family
from ...numerics.kernel import Design, Glm, Grid, Moments, elastic_net_path
from ...numerics.kernel.path import PenalizedPath
from ...numerics.kernel.smooth import smooth_path
from ...outcomes import SurvivalOutcome
from ...outcomes.kaplan_meier import Survival
from ...spec.outcome import Outcome
from ..options import From, MethodOptions, RateMode, Variant

LossName = Literal[
    "squared", "logistic", "poisson", "exponential", "outcome_weighted", "flipped", "hinge", "flipped_hinge", "cox"
]
LIKELIHOODS = {"squared": GAUSSIAN, "logistic": BINOMIAL, "poisson": POISSON}
HINGE_LOSSES = frozenset({"hinge", "flipped_hinge"})
EFFECT_SCALES = {  # of what `treatment_effect` returns
    "squared": Scale.MEAN_DIFFERENCE,
    "logistic": Scale.MEAN_DIFFERENCE,
    "poisson": Scale.MEAN_DIFFERENCE,
    "exponential": Scale.RATIO_OF_MEANS,
    "outcome_weighted": Scale.RATIO_OF_MEANS,
    "cox": Scale.HAZARD_RATIO,
}

RowFunction = Callable[[Floats, Floats], Floats]
_DEFAULT_LOSS = {"continuous": "squared", "binary": "logistic", "count": "poisson", "survival": "squared"}

# How each loss takes the outcome.
_AUGMENTED_BY_OFFSET = frozenset({"logistic", "poisson"})
_CENTRED = frozenset({"squared", "flipped", "flipped_hinge"})
_SHIFTED_TO_ZERO = frozenset({"outcome_weighted", "hinge"})
_WEIGHTED_BY_OUTCOME = frozenset({"exponential", "outcome_weighted", "flipped", "hinge", "flipped_hinge"})


class LossTerms(NamedTuple):
    """A weighted loss at one value of eta, with its derivatives in each row's eta."""

    total: float
    negative_gradient: Floats
    curvature: Floats  # the second derivative, or a bound on it


@dataclass(frozen=True)
class FamilyLoss:
    """A family's loss of `response` at offset + sign * eta: what the compiled kernel solves."""

    family: Family
    response: Floats
    offset: Floats
    sign: int = 1

    def __call__(self, eta: Floats, weights: Floats) -> LossTerms:
        predictor = self.offset + self.sign * eta
        mean = self.family.mean(predictor)
        return LossTerms(
            total=float(weights @ self.family.loss(self.response, predictor)),
            negative_gradient=self.sign * weights * (self.response - mean),
            curvature=weights * self.family.variance(mean),
        )


@dataclass(frozen=True)
class CoxLoss:
    """Breslow's partial likelihood at minus eta, so that a higher score means a longer time."""

    survival: Survival

    @cached_property
    def _risk_sets(self) -> RiskSets:
        return self.survival.risk_sets(np.unique(self.survival.time))

    def __call__(self, eta: Floats, weights: Floats) -> LossTerms:
        log_risk = eta.min() - eta  # at most zero, so that it cannot overflow
        risk = weights * np.exp(log_risk)
        events = weights * self.survival.event
        events_by_time = self._risk_sets.leaving(events)
        at_risk = np.maximum(self._risk_sets.totals(risk), 1e-300)
        expected_events = risk * self._risk_sets.while_at_risk(events_by_time / at_risk)
        return LossTerms(
            total=float(events_by_time[0] @ np.log(at_risk[0]) - events @ log_risk),
            negative_gradient=expected_events - events,
            curvature=expected_events,
        )


@dataclass(frozen=True)
class MultinomialLoss:
    """Outcome-weighted logistic for several arms. `eta` holds every row's score for one arm after another."""

    received: Floats  # (arms, rows)

    def __call__(self, eta: Floats, weights: Floats) -> LossTerms:
        log_probability = log_softmax(eta.reshape(self.received.shape), axis=0)
        probability = np.exp(log_probability)
        hessian_bound = 2 * weights * probability * (1 - probability)  # twice its diagonal
        return LossTerms(
            total=-float(weights @ (self.received * log_probability).sum(axis=0)),
            negative_gradient=(weights * (self.received - probability)).ravel(),
            curvature=hessian_bound.ravel(),
        )


@dataclass(frozen=True)
class CustomLoss:
    """A user's smooth convex loss(y, eta) of each row, differentiated numerically."""

    loss: Callable[[Floats, Floats], Floats]
    y: Floats

    def __call__(self, eta: Floats, weights: Floats) -> LossTerms:
        step = 1e-4 * (self.y.std() + np.abs(eta))
        below, at, above = (np.asarray(self.loss(self.y, eta + side * step)) for side in (-1, 0, 1))
        curvature = np.maximum(above - 2 * at + below, 0) / step**2
        curvature += 0.05 * curvature.mean() + 1e-12  # a loss with straight stretches still needs a step size
        return LossTerms(
            total=float(weights @ at),
            negative_gradient=weights * (below - above) / (2 * step),
            curvature=weights * curvature,
        )


Loss = FamilyLoss | CoxLoss | MultinomialLoss | CustomLoss


def treatment_effect(
    loss_name: str, contrast: Floats, treated_share: Floats | float, offset: Floats | float = 0
) -> Floats | None:
    """The effect that a contrast stands for, on the scale in `EFFECT_SCALES`; None if only its sign has a meaning.

    The contrast is eta if treated less eta if untreated. `treated_share` is the share of it that eta
    is if treated: a half under weighting, and one less the propensity under A-learning.
    """
    eta_treated = treated_share * contrast
    eta_untreated = (treated_share - 1) * contrast
    if loss_name in LIKELIHOODS:
        family = LIKELIHOODS[loss_name]
        return family.mean(offset + eta_treated) - family.mean(offset + eta_untreated)
    if loss_name == "outcome_weighted":
        return np.exp(np.logaddexp(0, eta_treated) - np.logaddexp(0, eta_untreated))
    if loss_name == "exponential":
        return np.exp(contrast)
    if loss_name == "cox":
        return np.exp(-contrast)
    return None


class BenefitScoreOptions(MethodOptions):
    """Benefit scores by weighting or A-learning, for any outcome."""

    name: Literal["benefit_score"] = "benefit_score"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` scales as R's personalized does, in the data's own units, and does not augment unless asked."""

    approach: Annotated[Literal["weighting", "a_learning"], From("initial")] = "weighting"
    """Weight by the inverse propensity, or multiply the score by treatment less propensity."""

    loss: Annotated[LossName | None, From("initial")] = None
    """Default: `logistic` for a binary outcome, `poisson` for a count, and otherwise `squared`. Under `variant: paper`
    a time takes `cox`, unless it has `measure: risk`, `competing` or `entry`."""

    score: Annotated[Literal["linear", "additive", "boosted", "gaussian"], From("initial")] = "linear"
    """The score's form: linear, a sum of splines, boosted trees, or (for hinge losses) a Gaussian kernel."""

    penalty: Literal["lasso", "none"] = "lasso"
    """`none` keeps every modifier of a linear score, and fits the propensity without a lasso."""

    augment: Annotated[bool | None, From("initial")] = None
    """Take a lasso's prediction of the outcome out of the loss. Default: for continuous outcomes, and for others
    if the baseline is flexible and the loss allows."""

    exposure: RateMode = "auto"
    """How a count's follow-up time is used. `auto` weights rates by follow-up over its mean in like patients of the
    arm. `rate` weights them equally, which is biased if an event can end follow-up."""

    alpha: Annotated[float, Field(ge=0, le=1), From("path")] = 1.0
    """The elastic net's mix, from ridge (0) to lasso (1)."""

    penalty_factors: dict[str, Annotated[float, Field(ge=0)]] = Field(default_factory=dict)
    """Multiplies the penalty of the named columns."""

    fixed_penalty: Annotated[Annotated[float, Field(gt=0)] | None, From("path")] = None
    """A penalty to use in place of cross-validation. For hinge losses it is one over the cost."""

    @property
    def own_loss(self) -> RowFunction | None:
        """The user's loss(y, eta). A plan cannot hold a function, so only the Python class has one."""
        return None

    @property
    def own_augmentation(self) -> RowFunction | None:
        """The user's prediction from the covariates and the outcome. Only the Python class has one."""
        return None

    @property
    def linear_in_columns(self) -> bool:
        """Whether the score has a coefficient for each modifier, and perhaps for its splines."""
        return self.score in ("linear", "additive")

    def loss_for(self, outcome: Outcome) -> str:
        """The name of the loss for this outcome; `custom` for the user's own."""
        if self.own_loss:
            return "custom"
        return self.loss or ("cox" if self.paper and suits_cox(outcome) else _DEFAULT_LOSS[outcome.type])

    def scale(self, outcome: Outcome) -> Scale:
        """What the score measures, which follows from its loss."""
        match self.loss_for(outcome):
            case "squared":
                return Scale.RISK_DIFFERENCE if outcome.measures_risk else Scale.MEAN_DIFFERENCE
            case "exponential":
                return Scale.LOG_RATIO_OF_MEANS
            case "cox":
                return Scale.MINUS_LOG_HAZARD_RATIO
            case _:
                return Scale.BENEFIT_SCORE

    def augments(self, outcome: Outcome, flexible_baseline: bool = False) -> bool:
        """Whether a prediction of this outcome is taken out of the loss."""
        if self.own_augmentation:
            return True
        if self.augment is not None:
            return self.augment
        if self.paper or not (outcome.type == "continuous" or flexible_baseline):
            return False
        return self.loss_for(outcome) not in ("exponential", "cox", "custom")

    def has_lasso(self, outcome: Outcome) -> bool:
        """Whether the score is fitted by a lasso or an elastic net."""
        return self.penalized and self.linear_in_columns and self.loss_for(outcome) not in HINGE_LOSSES


def suits_cox(outcome: Outcome) -> bool:
    """Whether an outcome is a mean survival time, with no competing events and no delayed entry."""
    return outcome.type == "survival" and not (outcome.measures_risk or outcome.competing_values or outcome.entry)


@dataclass(frozen=True)
class Problem:
    """One decision's multipliers, weights and loss, whatever the form of the score."""

    options: BenefitScoreOptions
    decision: Decision
    propensity: Floats  # (arms, rows)
    augmentation: Floats | None  # each row's predicted outcome, on the loss's link scale

    @cached_property
    def loss_name(self) -> str:
        """The name of the loss, or `custom`."""
        return self.options.loss_for(self.decision.outcome.declared)

    @property
    def weighting(self) -> bool:
        """Whether the approach is inverse-propensity weighting, and not A-learning."""
        return self.options.approach == "weighting"

    @property
    def multinomial(self) -> bool:
        """Whether every arm, even the reference, has a score of its own."""
        return self.loss_name == "outcome_weighted" and self.decision.n_arms > 2

    @cached_property
    def multiplier(self) -> Floats:
        """With two arms, what multiplies each row's score: ±1, or the treatment less its propensity."""
        if self.weighting:
            return 2.0 * self.decision.arm - 1
        return self.decision.arm - self.propensity[1]

    @cached_property
    def balancing_weights(self) -> Floats:
        """Sampling weights times the IPCW and, under weighting, the inverse propensity of the arm received."""
        decision = self.decision
        weights = decision.outcome_weight
        if not self.weighting:
            return weights
        return weights * (decision.in_open_arm | self.options.paper) / (self.propensity * decision.received).sum(axis=0)

    @cached_property
    def coding(self) -> tuple[Ints, Floats]:
        """Under weighting, each row's group, and each group's multiplier of each score: shape (groups, scores).

        The arms' scores add up to zero. Where an arm is closed, a row's is measured from the mean of the open ones'.
        """
        decision = self.decision
        identity = np.eye(decision.n_arms)
        of_arms = identity[:, 1:] - identity[:, :1]
        if self.options.paper or not decision.has_closed_arms:
            return decision.arm, of_arms
        patterns, pattern = np.unique(decision.open_arms.T, axis=0, return_inverse=True)
        centres = patterns @ of_arms / patterns.sum(axis=1, keepdims=True)
        return pattern * decision.n_arms + decision.arm, np.vstack([of_arms - centre for centre in centres])

    @property
    def offset(self) -> Floats | None:
        """The augmentation, where it is added to eta and not taken from the outcome."""
        return self.augmentation if self.loss_name in _AUGMENTED_BY_OFFSET else None

    @cached_property
    def outcome(self) -> Floats:
        """The outcome less its augmentation or, where its origin would otherwise matter, its mean."""
        y = self.decision.y
        if self.loss_name == "exponential" and isinstance(self.decision.outcome, SurvivalOutcome):
            # This loss cannot take a negative pseudo-outcome. The weighted measure is right only if its weights are.
            censoring_weights = self.decision.sample.nuisances.censoring_weights
            assert censoring_weights is not None
            return censoring_weights * self.decision.outcome.y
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
        decision = self.decision
        if self.options.own_loss:
            return CustomLoss(self.options.own_loss, self.outcome)
        if self.loss_name == "cox":
            assert isinstance(decision.outcome, SurvivalOutcome)
            return CoxLoss(decision.outcome.survival)
        if self.multinomial:
            return MultinomialLoss(decision.received)
        zeros = np.zeros(decision.n_rows)
        if self.loss_name in LIKELIHOODS:
            offset = zeros if self.offset is None else self.offset
            return FamilyLoss(LIKELIHOODS[self.loss_name], self.outcome, offset)
        if self.loss_name == "exponential":  # exp(-eta) is the Poisson loss of a zero at -eta
            return FamilyLoss(POISSON, response=zeros, offset=zeros, sign=-1)
        return FamilyLoss(BINOMIAL, response=(self.outcome >= 0).astype(float), offset=zeros)

    @property
    def to_contrasts(self) -> Floats:
        """The matrix from the fitted scores to each arm's contrast with the reference: shape (arms - 1, scores)."""
        identity = np.eye(self.decision.n_arms)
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
        n_arms = self.decision.n_arms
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
            most_terms = max(self.decision.n_rows // 2, n_free + 1)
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
