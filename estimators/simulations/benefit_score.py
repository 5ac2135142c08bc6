"""The continuous designs of Chen et al. (2017). The paper gives only plots, so the figures are R's personalized's."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from ..api.estimators import BenefitScore
from ..core.arrays import Floats
from .study import Cell, Figures

# By (size of the main effects, correlation): personalized 0.2.8's rank correlation, linear and additive.
_PEER = {(1 / 6, 0): (0.70, 0.95), (1 / 6, 1 / 3): (0.52, None), (1 / 3, 0): (0.68, None), (1 / 3, 1 / 3): (0.36, 0.61)}


def patients(rng: np.random.Generator, n: int, rho: float) -> tuple[Floats, Floats]:
    """Covariates, and half the true effect."""
    z = np.sqrt(1 - rho) * rng.normal(size=(n, 50)) + np.sqrt(rho) * rng.normal(size=(n, 1))
    return z, 0.4 + 0.8 * (z[:, :4] @ [1, -1, 1, -1] + z[:, 0] ** 2 + z[:, 1] ** 2)


def cells() -> Iterator[Cell]:
    for (size, rho), figures in _PEER.items():
        name = f"main effects 1/{1 / size:.0f}, correlation {rho:.2f}"
        for score, figure in zip(("linear", "additive"), figures, strict=True):
            estimator = BenefitScore(outcome="continuous", better="higher", score=score)
            peer = {"rank correlation": figure} if figure else {}
            yield Cell(name, f"default, {score}", partial(_score, size, rho, estimator), peer, 200)
        estimator = BenefitScore(outcome="continuous", better="higher", variant="paper")
        yield Cell(name, "paper, linear", partial(_score, size, rho, estimator), {"rank correlation": figures[0]}, 200)


def draw(rng: np.random.Generator, size: float, rho: float) -> dict[str, Any]:
    """The arguments of `fit`."""
    z, half = patients(rng, 300, rho)
    a = rng.binomial(1, expit(z[:, 0] - 1))
    y = size * (1 + z[:, 2:10].sum(axis=1) / 2) ** 2 + (2 * a - 1) * half + rng.normal(0, np.sqrt(2), 300)
    return {"y": y - y.mean(), "a": a, "modifiers": pd.DataFrame(z).add_prefix("z")}


def _score(size: float, rho: float, estimator: BenefitScore, rng: np.random.Generator) -> Figures:
    fit = estimator.fit(**draw(rng, size, rho))
    test, truth = patients(rng, 5000, rho)
    benefit = fit.benefit(pd.DataFrame(test).add_prefix("z"))
    correlation = benefit.rank().corr(pd.Series(truth).rank()) if benefit.nunique() > 1 else 0
    return {"rank correlation": correlation, "error %": 100 * float(np.mean((benefit > 0) != (truth > 0)))}
