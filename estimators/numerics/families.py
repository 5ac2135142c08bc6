"""Outcome families: link, variance and deviance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, logit, xlogy

from ..core.arrays import Floats


@dataclass(frozen=True)
class Family:
    code: int  # the compiled loops' name for it
    scale: str  # what a treatment effect on the link scale is called
    link: Callable[[Floats], Floats]
    mean: Callable[[Floats], Floats]
    variance: Callable[[Floats], Floats]  # of the mean
    loss: Callable[[Floats, Floats], Floats]  # negative log-likelihood of (y, linear predictor)
    least_loss: Callable[[Floats], Floats]  # of the saturated model

    def shift(self, y: Floats, change: Floats) -> Floats:
        """The outcome had its mean been moved by `change` on the link scale. Not defined for binary outcomes."""
        return y + change if self is GAUSSIAN else y * self.mean(change)

    def deviance(self, loss: Floats, y: Floats, weights: Floats) -> Floats:
        """Mean deviance from the weighted mean loss."""
        return 2 * (loss - weights @ self.least_loss(y) / weights.sum())


GAUSSIAN = Family(
    code=0,
    scale="mean difference",
    link=lambda mean: mean,
    mean=lambda eta: eta,
    variance=np.ones_like,
    loss=lambda y, eta: 0.5 * (y - eta) ** 2,
    least_loss=np.zeros_like,
)
BINOMIAL = Family(
    code=1,
    scale="log odds ratio",
    link=logit,
    mean=expit,
    variance=lambda mean: mean * (1 - mean),
    loss=lambda y, eta: -log_expit(-eta) - y * eta,
    least_loss=lambda y: -xlogy(y, y) - xlogy(1 - y, 1 - y),
)
POISSON = Family(
    code=2,
    scale="log rate ratio",
    link=np.log,
    # Capped where squares would overflow, so that a wild trial step is merely rejected.
    mean=lambda eta: np.exp(np.minimum(eta, 150.0)),
    variance=lambda mean: mean,
    loss=lambda y, eta: POISSON.mean(eta) - y * eta,
    least_loss=lambda y: y - xlogy(y, y),
)

FAMILIES = {
    "continuous": GAUSSIAN,
    "binary": BINOMIAL,
    "count": POISSON,
    "survival": GAUSSIAN,
}  # of the time up to the horizon
