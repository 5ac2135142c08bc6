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

_N_PATIENTS = 300
_N_TEST_PATIENTS = 5000
_N_COVARIATES = 50
_REPLICATES = 200

# The rank correlations of personalized 0.2.8 with a linear and with an additive benefit score,
# by the size of the main effects and the correlation of the covariates.
_PEER = {
    (1 / 6, 0): (0.70, 0.95),
    (1 / 6, 1 / 3): (0.52, None),
    (1 / 3, 0): (0.68, None),
    (1 / 3, 1 / 3): (0.36, 0.61),
}


def patients(rng: np.random.Generator, n: int, correlation: float) -> tuple[Floats, Floats]:
    """Equally correlated normal covariates, (n, 50), and half of each patient's true blip."""
    independent = rng.normal(size=(n, _N_COVARIATES))
    shared = rng.normal(size=(n, 1))
    z = np.sqrt(1 - correlation) * independent + np.sqrt(correlation) * shared
    half_blip = 0.4 + 0.8 * (z[:, :4] @ [1, -1, 1, -1] + z[:, 0] ** 2 + z[:, 1] ** 2)
    return z, half_blip


def draw(rng: np.random.Generator, main_effect_size: float, correlation: float) -> dict[str, Any]:
    """Draw one data set, as the arguments of `fit`."""
    z, half_blip = patients(rng, _N_PATIENTS, correlation)
    a = rng.binomial(1, expit(z[:, 0] - 1))
    main_effect = main_effect_size * (1 + z[:, 2:10].sum(axis=1) / 2) ** 2
    y = main_effect + (2 * a - 1) * half_blip + rng.normal(0, np.sqrt(2), _N_PATIENTS)
    return {"y": y - y.mean(), "a": a, "modifiers": pd.DataFrame(z).add_prefix("z")}


def cells() -> Iterator[Cell]:
    """The default's linear and additive scores, and the paper's linear score, on each design."""
    benefit_score = partial(BenefitScore, outcome="continuous", better="higher")
    for (main_effect_size, correlation), (peer_linear, peer_additive) in _PEER.items():
        name = f"main effects 1/{1 / main_effect_size:.0f}, correlation {correlation:.2f}"
        methods = [
            ("default, linear", benefit_score(score="linear"), peer_linear),
            ("default, additive", benefit_score(score="additive"), peer_additive),
            ("paper, linear", benefit_score(variant="paper"), peer_linear),
        ]
        for method, estimator, peer in methods:
            published = {"rank correlation": peer} if peer else {}
            simulate = partial(_simulate, main_effect_size, correlation, estimator)
            yield Cell(name, method, simulate, published, _REPLICATES)


def _simulate(
    main_effect_size: float, correlation: float, estimator: BenefitScore, rng: np.random.Generator
) -> Figures:
    """Fit one data set, and compare its benefit score with the true blip in new patients."""
    fit = estimator.fit(**draw(rng, main_effect_size, correlation))
    test, half_blip = patients(rng, _N_TEST_PATIENTS, correlation)
    benefit = fit.benefit(pd.DataFrame(test).add_prefix("z"))
    rank_correlation = 0.0  # of a constant score
    if benefit.nunique() > 1:
        rank_correlation = benefit.rank().corr(pd.Series(half_blip).rank())
    wrong_arm = (benefit > 0) != (half_blip > 0)
    return {"rank correlation": rank_correlation, "error %": 100 * float(np.mean(wrong_arm))}
