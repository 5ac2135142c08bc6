"""Scenario 1 of Pan and Zhao (2021), after Kang and Schafer: the propensity is right, and the outcome model wrong."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from ..api.estimators import ValueSearch
from ..results.fit import Fit
from .study import Cell, Figures

WRONG_MAIN_EFFECTS = ("x1", "x2", "x3", "x4")
_METHODS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {"variant": "paper"},
    "usual AIPWE": {"estimator": "aipwe"},
}
_PUBLISHED = {250: (21.07, 21.07, 20.52), 1000: (21.23, 21.23, 21.07)}  # the optimum is 21.312


def draw(rng: np.random.Generator, n: int) -> dict[str, Any]:
    """The arguments of `fit`."""
    z1, z2, z3, z4 = z = rng.normal(size=(4, n))
    seen = np.exp(z1 / 2), z2 / (1 + np.exp(z1)) + 10, (z1 * z3 / 25 + 0.6) ** 3, (z2 + z4 + 20) ** 2
    a = rng.binomial(1, expit(-z1 + 0.5 * z2 - 0.25 * z3 - 0.1 * z4))
    y = 10 + 27.4 * z1 + 13.7 * (z2 + z3 + z4) + (2 * a - 1) * (-1 - 10 * z1 + 10 * z2) + rng.normal(size=n)
    modifiers = pd.DataFrame(z.T, columns=["z1", "z2", "z3", "z4"])
    confounders = pd.DataFrame(dict(zip(WRONG_MAIN_EFFECTS, seen, strict=True)))
    return {"y": y, "a": a, "modifiers": modifiers, "confounders": confounders, "propensity_terms": modifiers}


def true_value(fit: Fit) -> float:
    intercept, *slopes = fit.coefficients["estimate"]
    if not any(slopes):
        return 9.0 if intercept > 0 else 11.0
    eta = np.array([intercept, *slopes]) / np.linalg.norm(slopes)
    return float(11 - 2 * ndtr(eta[0]) + 20 * np.exp(-(eta[0] ** 2) / 2) / np.sqrt(2 * np.pi) * (eta[2] - eta[1]))


def cells() -> Iterator[Cell]:
    for n, figures in _PUBLISHED.items():
        for (method, options), figure in zip(_METHODS.items(), figures, strict=True):
            estimator = ValueSearch(better="higher", main_effects=WRONG_MAIN_EFFECTS, **options)
            yield Cell(
                f"n = {n}", method, partial(_score, n, estimator), {"value": figure}, 100 if method == "paper" else 400
            )


def _score(n: int, estimator: ValueSearch, rng: np.random.Generator) -> Figures:
    return {"value": true_value(estimator.fit(**draw(rng, n)))}
