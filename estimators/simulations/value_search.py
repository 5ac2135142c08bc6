"""Scenario 1 of Pan and Zhao (2021), after Kang and Schafer: the propensity is right, and the outcome model wrong."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from ..api.estimators import QLearning, ValueSearch
from ..api.fit import Fit
from .study import Cell, Figures

_N_TEST_PATIENTS = 10_000
WRONG_MAIN_EFFECTS = ("x1", "x2", "x3", "x4")
_METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {"variant": "paper"},
    "usual AIPWE": {"estimator": "aipwe"},
}
# By sample size, the published value of each method above.
_PUBLISHED = {250: (21.07, 21.07, 20.52), 1000: (21.23, 21.23, 21.07)}  # the optimum is 21.312


def draw(rng: np.random.Generator, n: int) -> dict[str, Any]:
    """Draw one data set of `n` patients, as the arguments of `fit`."""
    z = rng.normal(size=(4, n))
    z1, z2, z3, z4 = z
    a = rng.binomial(1, expit(-z1 + 0.5 * z2 - 0.25 * z3 - 0.1 * z4))
    main_effect = 10 + 27.4 * z1 + 13.7 * (z2 + z3 + z4)
    half_blip = -1 - 10 * z1 + 10 * z2
    y = main_effect + (2 * a - 1) * half_blip + rng.normal(size=n)
    modifiers = pd.DataFrame(z.T, columns=["z1", "z2", "z3", "z4"])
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


def cells() -> Iterator[Cell]:
    """The default, the paper's form, the usual AIPW estimator and kernel Q-learning, at each sample size."""
    for n, values in _PUBLISHED.items():
        for (method, options), value in zip(_METHODS.items(), values, strict=True):
            estimator = ValueSearch(better="higher", main_effects=WRONG_MAIN_EFFECTS, **options)
            replicates = 100 if method == "paper" else 400
            yield Cell(f"n = {n}", method, partial(_simulate, n, estimator), {"value": value}, replicates)
        for covariates, columns in {"true": "modifiers", "transformed": "confounders"}.items():
            simulate = partial(_simulate_kernel, n, columns)
            yield Cell(f"n = {n}", f"QL-KR, {covariates} covariates", simulate, replicates=100)


def _simulate(n: int, estimator: ValueSearch, rng: np.random.Generator) -> Figures:
    """Fit one data set, and give the true value of its rule."""
    fit = estimator.fit(**draw(rng, n))
    return {"value": true_value(fit)}


def _simulate_kernel(n: int, columns: str, rng: np.random.Generator) -> Figures:
    """Fit kernel Q-learning on one set of covariates, and value its rule in new patients."""
    data, new = draw(rng, n), draw(rng, _N_TEST_PATIENTS)
    fit = QLearning(better="higher", model="kernel", variant="paper").fit(data["y"], data["a"], data[columns])
    half_blip = -1 - 10 * new["modifiers"]["z1"] + 10 * new["modifiers"]["z2"]
    return {
        "value": 10 + float(np.mean((2 * fit.recommend(new[columns]) - 1) * half_blip)),
        "as the kernel estimate %": 100 * fit.details["value"].iloc[-1],
    }
