"""The losses of Chen et al. (2017), and the effect that each one's score stands for.

A loss is a function of eta: the score times a multiplier that codes the treatment received.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import log_softmax

from ...core.arrays import Floats
from ...core.scale import Scale
from ...numerics.cox import RiskSets
from ...numerics.families import BINOMIAL, GAUSSIAN, POISSON, Family
from ...outcomes.kaplan_meier import Survival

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
