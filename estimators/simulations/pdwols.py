"""The designs of Bian et al. (2023, pdWOLS), section 3.

Where the paper and the authors' code differ, these follow the code, which is what gives the published tables:
Table 2 has another treatment-free model, and the two-stage outcome uses the first stage's second covariate.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from ..api.estimator import Estimator
from ..api.estimators import PDWOLS, ALearning, QLearning
from ..api.inputs import Stage
from ..core.arrays import Floats
from .study import Cell, Figures


def _normals(rng: np.random.Generator, n: int, p: int, correlation: float, prefix: str = "x") -> pd.DataFrame:
    values = rng.normal(size=(p, n))
    for k in range(1, p):
        values[k] = correlation * values[k - 1] + np.sqrt(1 - correlation**2) * values[k]
    return pd.DataFrame(values.T, columns=[f"{prefix}{k + 1}" for k in range(p)])


@dataclass(frozen=True)
class OneStage:
    """Scenario 2 has the treatment-free model wrong, 3 the propensity, and 4 neither. "wide" is Table 2."""

    scenario: Literal[2, 3, 4, "wide"]

    def patients(self, rng: np.random.Generator, n: int) -> tuple[pd.DataFrame, list[Floats]]:
        """Covariates, and each stage's true effect."""
        x = _normals(rng, n, 400 if self.scenario == "wide" else 10, 0.25)
        return x.assign(ex1=np.exp(x["x1"])) if self.scenario in (3, 4) else x, [1 - 1.5 * x["x1"].to_numpy()]

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        """The arguments of `fit_stages`."""
        wide = self.scenario == "wide"
        x, (effect,) = self.patients(rng, 200 if wide else 500)
        x1, x2 = x["x1"].to_numpy(), x["x2"].to_numpy()
        a = rng.binomial(1, np.full(len(x), 0.5) if wide else expit(1 + x1 + x2))
        curve = 1 + 2 * np.sin(np.pi * x1) - np.exp(x2) if wide else 0.5 - 0.6 * np.exp(x1)
        y = rng.normal(curve - 2 * x1 - 2 * x2 + a * effect)
        if wide or self.scenario == 3:
            return {"y": y, "stages": [Stage(a, modifiers=x, propensity=0.5)]}
        return {"y": y, "stages": [Stage(a, modifiers=x, propensity_terms=x.iloc[:, :10])]}


@dataclass(frozen=True)
class TwoStages:
    """Tables 3 and 4. Each stage's models see only that stage's covariates."""

    def patients(self, rng: np.random.Generator, n: int) -> tuple[pd.DataFrame, list[Floats]]:
        x = _normals(rng, n, 10, 0)
        a1 = rng.binomial(1, expit(x["x1"] - x["x2"]))
        z = _normals(rng, n, 10, 0, "z") + 0.8 * x.to_numpy()
        z["z1"] += 0.5 * a1
        return x.join(z).assign(a1=a1), [0.8 - 2 * x["x1"].to_numpy(), 1 - 1.5 * z["z1"].to_numpy()]

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        data, effects = self.patients(rng, 1000)
        arms = [data["a1"].to_numpy(), rng.binomial(1, expit(data["z1"] - data["z2"]))]
        regret = sum(np.maximum(effect, 0) - a * effect for effect, a in zip(effects, arms, strict=True))
        stages = [Stage(a, modifiers=data.filter(regex=f"^{prefix}")) for a, prefix in zip(arms, "xz", strict=True)]
        return {"y": rng.normal(0.5 + 2 * data["x1"] + 2 * data["x2"] - regret), "stages": stages}


_HIGHER: dict[str, Any] = {"outcome": "continuous", "better": "higher"}
_ESTIMATORS: dict[str, Estimator] = {
    "default": PDWOLS(**_HIGHER),
    "paper": PDWOLS(**_HIGHER, variant="paper"),
    "paper, refitted": PDWOLS(**_HIGHER, variant="paper", refit=True),
    "lasso Q, paper": QLearning(**_HIGHER, variant="paper"),
    "lasso Q, default": QLearning(**_HIGHER),
    "A-learning, paper, refitted": ALearning(**_HIGHER, variant="paper"),
    "A-learning, default": ALearning(**_HIGHER),
}
# Tables 1 to 4: error rates of the estimators above in order (the default's is the paper's best), and how
# often the paper's form selects the second covariate.
_PUBLISHED: dict[str, tuple[OneStage | TwoStages, list[float | None], float | None]] = {
    "Table 1, scenario 2": (OneStage(2), [3.9, 3.9, 4.5, 9.8, None, 4.9, None], 53),
    "Table 1, scenario 3": (OneStage(3), [3.4, 5.5, 3.4, 3.4, None, 8.7, None], 73),
    "Table 1, scenario 4": (OneStage(4), [3.6, 4.2, 3.6], 52),
    "Table 2, p = 400": (OneStage("wide"), [9.9, 12.8, 9.9, 11.3], None),
    "Tables 3 and 4, two stages": (TwoStages(), [6.5, 9.2, 6.5, 52.8, None], 49),
}


def cells() -> Iterator[Cell]:
    for name, (design, errors, second) in _PUBLISHED.items():
        for (method, estimator), error in zip(_ESTIMATORS.items(), errors, strict=False):
            published = {"error %": error, "x2 %": second if method == "paper" else None}
            figures = {key: value for key, value in published.items() if value is not None}
            yield Cell(name, method, partial(_score, design, estimator), figures, 100 if "A-" in method else 400)


def _score(design: OneStage | TwoStages, estimator: Estimator, rng: np.random.Generator) -> Figures:
    fit = estimator.fit_stages(**design.draw(rng))
    test, effects = design.patients(rng, 2000 if design == OneStage("wide") else 10_000)
    wrong = [fit.recommend(test, stage).to_numpy() != (effect > 0) for stage, effect in enumerate(effects, 1)]
    first = set(fit.rule.stages[0].encoding.names)
    return {
        "error %": 100 * float(np.any(wrong, axis=0).mean()),
        "missed %": 100 * ("x1" not in first),
        "x2 %": 100 * ("x2" in first),
        "others %": 100 * len(first - {"x1", "x2", "ex1"}) / (test.filter(regex="^x").shape[1] - 2),
    }
