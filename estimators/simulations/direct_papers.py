"""The designs of the papers that estimate a rule directly, with no model of the blip.

Chen et al. (2017) give only plots of their benefit scores, so the figures beside ours are those of R's personalized.
Scenario 1 of Pan and Zhao (2021) follows Kang and Schafer: the propensity is right, and the outcome model wrong.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from ..api.estimators import BenefitScore, QLearning, ValueSearch
from ..api.fit import Fit
from ..core.arrays import Floats
from .study import Cell, Figures, Rng, percent

# Benefit scores

_N_PATIENTS = 300
_CHEN_TEST_PATIENTS = 5000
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


def chen_patients(rng: Rng, n: int, correlation: float) -> tuple[Floats, Floats]:
    """Equally correlated normal covariates, (n, 50), and half of each patient's true blip."""
    independent = rng.normal(size=(n, _N_COVARIATES))
    shared = rng.normal(size=(n, 1))
    z = np.sqrt(1 - correlation) * independent + np.sqrt(correlation) * shared
    half_blip = 0.4 + 0.8 * (z[:, :4] @ [1, -1, 1, -1] + z[:, 0] ** 2 + z[:, 1] ** 2)
    return z, half_blip


def draw_chen(rng: Rng, main_effect_size: float, correlation: float) -> dict[str, Any]:
    """Draw one data set, as the arguments of `fit`."""
    z, half_blip = chen_patients(rng, _N_PATIENTS, correlation)
    a = rng.binomial(1, expit(z[:, 0] - 1))
    main_effect = main_effect_size * (1 + z[:, 2:10].sum(axis=1) / 2) ** 2
    y = main_effect + (2 * a - 1) * half_blip + rng.normal(0, np.sqrt(2), _N_PATIENTS)
    return {"y": y - y.mean(), "a": a, "modifiers": pd.DataFrame(z).add_prefix("z")}


def benefit_score_cells() -> Iterator[Cell]:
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
            simulate = partial(_simulate_benefit_score, main_effect_size, correlation, estimator)
            yield Cell(name, method, simulate, published, _REPLICATES)


def _simulate_benefit_score(main_effect_size: float, correlation: float, estimator: BenefitScore, rng: Rng) -> Figures:
    """Fit one data set, and compare its benefit score with the true blip in new patients."""
    fit = estimator.fit(**draw_chen(rng, main_effect_size, correlation))
    test, half_blip = chen_patients(rng, _CHEN_TEST_PATIENTS, correlation)
    benefit = fit.benefit(pd.DataFrame(test).add_prefix("z"))
    rank_correlation = 0.0  # of a constant score
    if benefit.nunique() > 1:
        rank_correlation = benefit.rank().corr(pd.Series(half_blip).rank())
    wrong_arm = (benefit > 0) != (half_blip > 0)
    return {"rank correlation": rank_correlation, "error %": percent(wrong_arm)}


# Value search

_KANG_SCHAFER_TEST_PATIENTS = 10_000
WRONG_MAIN_EFFECTS = ("x1", "x2", "x3", "x4")
_SEARCHES: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {"variant": "paper"},
    "usual AIPWE": {"estimator": "aipwe"},
}
# By sample size, the published value of each method above.
_PUBLISHED = {250: (21.07, 21.07, 20.52), 1000: (21.23, 21.23, 21.07)}  # the optimum is 21.312


def kang_schafer_half_blip(modifiers: pd.DataFrame) -> Floats:
    """Half of each patient's true effect."""
    return (-1 - 10 * modifiers["z1"] + 10 * modifiers["z2"]).to_numpy()


def draw_kang_schafer(rng: Rng, n: int) -> dict[str, Any]:
    """Draw one data set of `n` patients, as the arguments of `fit`."""
    z = rng.normal(size=(4, n))
    z1, z2, z3, z4 = z
    a = rng.binomial(1, expit(-z1 + 0.5 * z2 - 0.25 * z3 - 0.1 * z4))
    main_effect = 10 + 27.4 * z1 + 13.7 * (z2 + z3 + z4)
    modifiers = pd.DataFrame(z.T, columns=["z1", "z2", "z3", "z4"])
    y = main_effect + (2 * a - 1) * kang_schafer_half_blip(modifiers) + rng.normal(size=n)
    # The outcome model sees only these transformations of the true covariates.
    confounders = pd.DataFrame({
        "x1": np.exp(z1 / 2),
        "x2": z2 / (1 + np.exp(z1)) + 10,
        "x3": (z1 * z3 / 25 + 0.6) ** 3,
        "x4": (z2 + z4 + 20) ** 2,
    })  # fmt: skip
    return {"y": y, "a": a, "modifiers": modifiers, "confounders": confounders, "propensity_terms": modifiers}


def true_value(fit: Fit) -> float:
    """The mean outcome under a fitted linear rule, in closed form.

    With the rule scaled to `b0 + b'z > 0` for a unit vector b, it is 11 - 2 Phi(b0) + 20 phi(b0) (b2 - b1),
    where Phi and phi are the standard normal distribution and density.
    """
    intercept, *slopes = fit.coefficients["estimate"]
    if not any(slopes):  # everybody is treated, or nobody
        return 9.0 if intercept > 0 else 11.0
    b0, b1, b2, *_ = np.array([intercept, *slopes]) / np.linalg.norm(slopes)
    density = np.exp(-(b0**2) / 2) / np.sqrt(2 * np.pi)
    return float(11 - 2 * ndtr(b0) + 20 * density * (b2 - b1))


def value_search_cells() -> Iterator[Cell]:
    """The default, the paper's form, the usual AIPW estimator and kernel Q-learning, at each sample size."""
    for n, values in _PUBLISHED.items():
        for (method, options), value in zip(_SEARCHES.items(), values, strict=True):
            estimator = ValueSearch(better="higher", main_effects=WRONG_MAIN_EFFECTS, **options)
            replicates = 100 if method == "paper" else 400
            yield Cell(f"n = {n}", method, partial(_simulate_search, n, estimator), {"value": value}, replicates)
        for covariates, columns in {"true": "modifiers", "transformed": "confounders"}.items():
            simulate = partial(_simulate_kernel, n, columns)
            yield Cell(f"n = {n}", f"QL-KR, {covariates} covariates", simulate, replicates=100)


def _simulate_search(n: int, estimator: ValueSearch, rng: Rng) -> Figures:
    """Fit one data set, and give the true value of its rule."""
    fit = estimator.fit(**draw_kang_schafer(rng, n))
    return {"value": true_value(fit)}


def _simulate_kernel(n: int, columns: str, rng: Rng) -> Figures:
    """Fit kernel Q-learning on one set of covariates, and value its rule in new patients."""
    data, new = draw_kang_schafer(rng, n), draw_kang_schafer(rng, _KANG_SCHAFER_TEST_PATIENTS)
    fit = QLearning(better="higher", model="kernel", variant="paper").fit(data["y"], data["a"], data[columns])
    half_blip = kang_schafer_half_blip(new["modifiers"])
    return {
        "value": 10 + float(np.mean((2 * fit.recommend(new[columns]) - 1) * half_blip)),
        "as the kernel estimate %": 100 * fit.details["value"].iloc[-1],
    }
