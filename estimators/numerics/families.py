"""Outcome families: link, variance and deviance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, logit, xlogy

from ..core.arrays import Floats

# Squares of larger means would overflow. With the cap, a wild trial step is merely rejected.
_LARGEST_LOG_MEAN = 150.0


@dataclass(frozen=True)
class Family:
    """An exponential family with its canonical link. `eta` is the linear predictor."""

    code: int  # the compiled loops' name for it
    link: Callable[[Floats], Floats]
    mean: Callable[[Floats], Floats]
    variance: Callable[[Floats], Floats]  # as a function of the mean
    loss: Callable[[Floats, Floats], Floats]  # negative log-likelihood of (y, linear predictor)
    saturated_loss: Callable[[Floats], Floats]  # the loss of the saturated model

    def shifted(self, y: Floats, change: Floats) -> Floats:
        """What `y` would have been, had its mean been moved by a difference, or by a log rate ratio.

        An odds ratio has no such counterpart, as what it does to a risk depends on that risk.
        """
        assert self is not BINOMIAL
        return y + change if self is GAUSSIAN else y * self.mean(change)

    def unit_deviance(self, y: Floats, eta: Floats) -> Floats:
        """Each row's deviance."""
        return 2 * (self.loss(y, eta) - self.saturated_loss(y))

    def deviance(self, loss: Floats, y: Floats, weights: Floats) -> Floats:
        """The mean deviance that corresponds to a weighted mean loss."""
        saturated_loss = weights @ self.saturated_loss(y) / weights.sum()
        return 2 * (loss - saturated_loss)


GAUSSIAN = Family(
    code=0,
    link=lambda mean: mean,
    mean=lambda eta: eta,
    variance=np.ones_like,
    loss=lambda y, eta: 0.5 * (y - eta) ** 2,
    saturated_loss=np.zeros_like,
)
BINOMIAL = Family(
    code=1,
    link=logit,
    mean=expit,
    variance=lambda mean: mean * (1 - mean),
    loss=lambda y, eta: -log_expit(-eta) - y * eta,
    saturated_loss=lambda y: -xlogy(y, y) - xlogy(1 - y, 1 - y),
)
POISSON = Family(
    code=2,
    link=np.log,
    mean=lambda eta: np.exp(np.minimum(eta, _LARGEST_LOG_MEAN)),
    variance=lambda mean: mean,
    loss=lambda y, eta: POISSON.mean(eta) - y * eta,
    saturated_loss=lambda y: y - xlogy(y, y),
)
