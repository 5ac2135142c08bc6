"""The designs of Bian et al. (2023, discrete outcomes), section 5.

The paper prints +d in the baseline, which makes mean counts infinite; -d gives the means that it reports.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from ..api.estimators import PDR
from ..core.arrays import Floats
from .study import Cell, Figures


def true_effect(x: pd.DataFrame) -> Floats:
    return 1 - 2 * x["x1"].to_numpy()


def covariates(rng: np.random.Generator, n: int, p: int = 15) -> pd.DataFrame:
    return pd.DataFrame(rng.normal(0.5, 1, (n, p)), columns=[f"x{k + 1}" for k in range(p)])


@dataclass(frozen=True)
class PDRDesign:
    """Scenario 1 has the treatment-free model wrong; scenario 2 has the treatment model wrong."""

    outcome: Literal["count", "binary"]
    n: int
    scenario: Literal[1, 2]
    p: int = 15

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        """The arguments of `fit`."""
        x = covariates(rng, self.n, self.p)
        x1, x2, x3, x4 = x.to_numpy().T[:4]
        bend = pd.DataFrame({"d": np.exp(-(x1**2) - x2**2 + x3 - x4)})
        baseline, effect = x1 - 0.2 * x2 - bend["d"].to_numpy(), true_effect(x)
        if self.outcome == "count":
            a = rng.binomial(1, expit(-0.2 + x1 + x2))
            y = rng.poisson(np.exp(baseline + a * effect))
        else:
            untreated, treated = expit(baseline), expit(baseline + effect)
            a = rng.binomial(1, untreated / (1 - treated + untreated))
            y = rng.binomial(1, np.where(a == 1, treated, untreated))
        data: dict[str, Any] = {"y": y, "a": a, "modifiers": x}
        if self.scenario == 1:
            return data | ({"propensity_terms": x.join(bend)} if self.outcome == "binary" else {})
        wrong = {"propensity": 0.5} if self.outcome == "count" else {"propensity_terms": x[[]]}
        return data | {"confounders": bend} | wrong


# Tables 1 and 2, PDR1: the error rate and the false-positive rate, in percent.
_PUBLISHED = {
    PDRDesign("count", 500, 1): (7, 16),
    PDRDesign("count", 500, 2): (3, 4),
    PDRDesign("count", 1000, 1): (4, 7),
    PDRDesign("count", 1000, 2): (3, 1),
    PDRDesign("binary", 500, 1): (7, 5),
    PDRDesign("binary", 500, 2): (7, 4),
    PDRDesign("binary", 1000, 1): (5, 3),
    PDRDesign("binary", 1000, 2): (4, 3),
}


def cells() -> Iterator[Cell]:
    for design, figures in _PUBLISHED.items():
        name = f"{design.outcome}, n = {design.n}, scenario {design.scenario}"
        published = {"error %": figures[0], "false positives %": figures[1]}
        for method, options in {"default": {}, "paper": {"variant": "paper", "initial": "a_learning"}}.items():
            estimator = PDR(outcome=design.outcome, better="higher").model_copy(update=options)
            yield Cell(name, method, partial(_score, design, estimator), published)


def _score(design: PDRDesign, estimator: PDR, rng: np.random.Generator) -> Figures:
    fit, test = estimator.fit(**design.draw(rng)), covariates(rng, 10_000)
    return {
        "error %": 100 * float(np.mean(fit.recommend(test) != (true_effect(test) > 0))),
        "false positives %": 100 * len(set(fit.selected) - {"x1"}) / (design.p - 1),
        "missed %": 100 * ("x1" not in fit.selected),
    }
