"""The losses of Chen et al. (2017), each as a function of eta = c * f(x), and what its score means."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.special import log_softmax

from ...core.arrays import Floats
from ...numerics.families import BINOMIAL, GAUSSIAN, POISSON, Family
from ...outcomes.kaplan_meier import Survival

LossName = Literal[
    "squared", "logistic", "poisson", "exponential", "outcome_weighted", "flipped", "hinge", "flipped_hinge", "cox"
]
LIKELIHOODS = {"squared": GAUSSIAN, "logistic": BINOMIAL, "poisson": POISSON}
Terms = tuple[float, Floats, Floats]  # the total loss, and each row's negative derivative and curvature


@dataclass(frozen=True)
class FamilyLoss:
    """A family's loss of `response` at offset + sign * eta: what the compiled kernel solves."""

    family: Family
    response: Floats
    offset: Floats
    sign: int = 1

    def __call__(self, eta: Floats, weights: Floats) -> Terms:
        eta = self.offset + self.sign * eta
        mean = self.family.mean(eta)
        total = float(weights @ self.family.loss(self.response, eta))
        return total, self.sign * weights * (self.response - mean), weights * self.family.variance(mean)


@dataclass(frozen=True)
class CoxLoss:
    """Breslow's partial likelihood at minus eta, so that a higher score means a longer time."""

    survival: Survival

    @cached_property
    def _rank(self) -> np.ndarray:
        return np.unique(self.survival.time, return_inverse=True)[1]

    def __call__(self, eta: Floats, weights: Floats) -> Terms:
        log_risk, events = eta.min() - eta, weights * self.survival.event
        risk, deaths = weights * np.exp(log_risk), np.bincount(self._rank, events)
        at_risk = np.maximum(np.bincount(self._rank, risk)[::-1].cumsum()[::-1], 1e-300)
        expected = risk * (deaths / at_risk).cumsum()[self._rank]
        return float(deaths @ np.log(at_risk) - events @ log_risk), expected - events, expected


@dataclass(frozen=True)
class MultinomialLoss:
    """Outcome-weighted logistic for several arms. `eta` holds every row's score for one arm after another."""

    received: Floats

    def __call__(self, eta: Floats, weights: Floats) -> Terms:
        scores = eta.reshape(self.received.shape)
        log_probability = log_softmax(scores, axis=0)
        propensity = np.exp(log_probability)
        total = -float(weights @ (self.received * log_probability).sum(axis=0))
        # Twice the diagonal bounds the whole Hessian.
        return (
            total,
            (weights * (self.received - propensity)).ravel(),
            (2 * weights * propensity * (1 - propensity)).ravel(),
        )


@dataclass(frozen=True)
class CustomLoss:
    """A user's smooth convex loss(y, eta) of each row, differentiated numerically."""

    loss: Callable[[Floats, Floats], Floats]
    y: Floats
    offset: Floats

    def __call__(self, eta: Floats, weights: Floats) -> Terms:
        step = 1e-4 * (self.y.std() + np.abs(eta))
        below, at, above = (np.asarray(self.loss(self.y, self.offset + eta + k * step)) for k in (-1, 0, 1))
        curvature = np.maximum(above - 2 * at + below, 0) / step**2
        curvature += 0.05 * curvature.mean() + 1e-12  # a loss with straight stretches still needs a step size
        return float(weights @ at), weights * (below - above) / (2 * step), weights * curvature


Loss = FamilyLoss | CoxLoss | MultinomialLoss | CustomLoss


def treatment_effect(
    name: str, score: Floats, treated_share: Floats | float, offset: Floats | float = 0
) -> Floats | None:
    """The effect that a score (c1 - c0) f stands for; None where only its sign has a meaning.

    `treated_share` is c1 / (c1 - c0): a half under weighting, and one less the propensity under A-learning.
    """
    treated, untreated = treated_share * score, (treated_share - 1) * score
    if name in LIKELIHOODS:
        return LIKELIHOODS[name].mean(offset + treated) - LIKELIHOODS[name].mean(offset + untreated)
    if name == "outcome_weighted":
        return np.exp(np.logaddexp(0, treated) - np.logaddexp(0, untreated))
    return {"exponential": np.exp(score), "cox": np.exp(-score)}.get(name) if name in ("exponential", "cox") else None


EFFECT_SCALES = dict.fromkeys(LIKELIHOODS, "difference in means") | {
    "exponential": "ratio of means",
    "outcome_weighted": "ratio of means",
    "cox": "hazard ratio",
}
