"""The designs of Jaman et al., and others that test the default's squares where they are of no use."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from ..api.estimators import PenalizedG
from .study import Cell, Figures

STRONG, WEAK = (1, -2.5, 1.5, 1.5, 1.5, 1.5, 0, 2), (1, -2, 1, 0.75, 0.9, 1.2, 0, 1.8)
_HISTORY = ["L1", "L2", "L3", "L4", "L5", "L6", "alag"]
TRUE_MODIFIERS = {"L1", "L2", "L3", "L4", "L5", "alag"}


@dataclass(frozen=True)
class VisitDesign:
    effects: tuple[float, ...] = STRONG
    patients: int = 200
    visits: int = 6
    variance: float = 1
    rho: float = 0  # between neighbouring covariates
    bend: float = 1  # the coefficient of exp(L5), which a linear treatment-free model misses
    scenario: Literal[1, 2, 3, 4] = 1  # 2 and 3 model that bend; 2 and 4 have a constant propensity
    skewed: bool = False  # log-normal noise covariates

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        """The arguments of `fit`."""
        n, distance = self.patients, np.abs(np.subtract.outer(np.arange(14), np.arange(14)))
        root, fixed = np.linalg.cholesky(self.rho**distance), np.c_[rng.binomial(1, 0.5, n), rng.normal(size=n)]
        varying, a, own, parts = np.zeros((n, 14)), np.zeros(n), rng.normal(size=n), []
        for visit in range(self.visits):
            means = np.hstack([0.3 * varying[:, :4] + 0.3 * a[:, None], 0.5 * varying[:, 4:]])
            varying = means + rng.normal(size=(n, 14)) @ root.T
            history = np.column_stack([fixed, varying[:, :4], a])
            a = rng.binomial(1, expit(history @ [1, 1, 1, 1, 1, 1, -0.8]))
            error = np.sqrt(self.variance) * (np.sqrt(0.8) * own + np.sqrt(0.2) * rng.normal(size=n))
            y = 1 + history @ [-1, 1, 1, 1, 1, 1, 1] + self.bend * np.exp(history[:, 4]) + error
            y += a * (self.effects[0] + history @ self.effects[1:])
            noise = np.exp(varying[:, 4:]) if self.skewed else varying[:, 4:]
            parts.append(np.column_stack([np.arange(n), np.full(n, visit), a, y, history, noise]))
        data = pd.DataFrame(
            np.vstack(parts), columns=["id", "time", "a", "y", *_HISTORY, *(f"X{k + 1}" for k in range(10))]
        )
        modifiers = data.iloc[:, 4:].assign(**({"eL5": np.exp(data["L5"])} if self.scenario in (2, 3) else {}))
        terms = data[[] if self.scenario in (2, 4) else _HISTORY]
        return {key: data[key] for key in ("y", "a", "id", "time")} | {
            "modifiers": modifiers,
            "propensity_terms": terms,
        }


_TABLE_3 = VisitDesign(patients=500, rho=0.25, bend=-0.8)
# Exact selection in percent, with an exchangeable working correlation.
_PUBLISHED = {
    "Table 1, strong modifiers": (VisitDesign(), 91.2),
    "Table 1, weak modifiers": (VisitDesign(WEAK, variance=4, rho=0.25), 83.0),
    "Table 3, scenario 1": (_TABLE_3, 91.0),
    "Table 3, scenario 2": (replace(_TABLE_3, scenario=2), 97.6),
    "Table 3, scenario 3": (replace(_TABLE_3, scenario=3), 97.0),
    "Table 3, scenario 4": (replace(_TABLE_3, scenario=4), 17.2),
}
_OTHERS = {
    "Linear truth, weak modifiers": VisitDesign(WEAK, variance=4, bend=0),
    "Linear truth, skewed noise": VisitDesign(WEAK, variance=4, bend=0, skewed=True),
    "Linear truth, 80 patients": VisitDesign(patients=80, bend=0),
    "30 visits of 60 patients": VisitDesign(WEAK, patients=60, visits=30),
}


def cells() -> Iterator[Cell]:
    methods = {"default": {}, "linear baseline": {"baseline": "linear"}, "paper": {"variant": "paper"}}
    for name, (design, figure) in (_PUBLISHED | {name: (d, None) for name, d in _OTHERS.items()}).items():
        for method, options in list(methods.items())[: 3 if figure else 2]:
            estimator = PenalizedG(better="higher").model_copy(update=options)
            yield Cell(name, method, partial(_score, design, estimator), {"exact %": figure} if figure else {})


def _score(design: VisitDesign, estimator: PenalizedG, rng: np.random.Generator) -> Figures:
    fit = estimator.fit(**design.draw(rng))
    estimates = fit.coefficients.set_index("term")["full_estimate"]
    return {
        "exact %": 100 * (set(fit.selected) == TRUE_MODIFIERS),
        "missed %": 100 * (not set(fit.selected) >= TRUE_MODIFIERS),
        "bias of L5": float(estimates["L5"]) - design.effects[5],
    }
