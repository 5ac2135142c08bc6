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

from ..api.estimator import Estimator
from ..api.estimators import PDR, CLearning
from ..core.arrays import Floats
from .study import Cell, Figures

_N_TEST_PATIENTS = 10_000


def true_blip(x: pd.DataFrame) -> Floats:
    """Each patient's true blip, on the link scale."""
    return 1 - 2 * x["x1"].to_numpy()


def covariates(rng: np.random.Generator, n: int, p: int = 15) -> pd.DataFrame:
    """Independent normal covariates x1 to xp for n patients."""
    return pd.DataFrame(rng.normal(0.5, 1, (n, p)), columns=[f"x{k + 1}" for k in range(p)])


def _nonlinear(x: pd.DataFrame) -> Floats:
    """The paper's d."""
    x1, x2, x3, x4 = x.to_numpy().T[:4]
    return np.exp(-(x1**2) - x2**2 + x3 - x4)


@dataclass(frozen=True)
class PDRDesign:
    """A design with `n` patients and `p` covariates.

    Scenario 1 has the treatment-free model wrong; scenario 2 has the propensity model wrong.
    """

    outcome: Literal["count", "binary"]
    n: int
    scenario: Literal[1, 2]
    p: int = 15

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        """Draw one data set, as the arguments of `fit`."""
        x = covariates(rng, self.n, self.p)
        x1, x2 = x.to_numpy().T[:2]
        nonlinear = _nonlinear(x)
        baseline = x1 - 0.2 * x2 - nonlinear
        blip = true_blip(x)
        if self.outcome == "count":
            a = rng.binomial(1, expit(-0.2 + x1 + x2))
            y = rng.poisson(np.exp(baseline + a * blip))
        else:
            risk_untreated = expit(baseline)
            risk_treated = expit(baseline + blip)
            a = rng.binomial(1, risk_untreated / (1 - risk_treated + risk_untreated))
            y = rng.binomial(1, np.where(a == 1, risk_treated, risk_untreated))
        return {"y": y, "a": a, "modifiers": x} | self._nuisance_arguments(x, pd.DataFrame({"d": nonlinear}))

    def _nuisance_arguments(self, x: pd.DataFrame, nonlinear: pd.DataFrame) -> dict[str, Any]:
        """The arguments of `fit` that make one nuisance model right and the other wrong."""
        if self.scenario == 1:
            return {"propensity_terms": x.join(nonlinear)} if self.outcome == "binary" else {}
        if self.outcome == "count":
            return {"confounders": nonlinear, "propensity": 0.5}
        return {"confounders": nonlinear, "propensity_terms": x[[]]}  # an intercept only


# Tables 1 and 2, PDR1: the error rate and the false-positive rate, in percent.
_FIGURES: tuple[str, ...] = "error %", "false positives %"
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
_METHODS = {"default": {}, "paper": {"variant": "paper", "initial": "a_learning"}}
# The same figures of its comparators ZZ1 and ZZ2, in the same order of designs.
_FORWARD = (7, 3), (5, 0), (6, 0), (4, 0), (8, 0), (7, 0), (7, 0), (6, 0)
_PENALIZED = (6, 17), (6, 22), (5, 16), (5, 24), (8, 21), (7, 21), (7, 24), (5, 25)
_C_LEARNING = {
    "forward, default": ({}, _FORWARD),
    "forward, paper": ({"variant": "paper"}, _FORWARD),
    "lasso, paper": ({"variant": "paper", "penalty": "lasso"}, _PENALIZED),
}


def cells() -> Iterator[Cell]:
    """The default and the paper's form of PDR on each design, and C-learning."""
    for number, (design, of_pdr) in enumerate(_PUBLISHED.items()):
        name = f"{design.outcome}, n = {design.n}, scenario {design.scenario}"
        for method, options in _METHODS.items():
            estimator = PDR(outcome=design.outcome, better="higher").model_copy(update=options)
            yield Cell(name, method, partial(_simulate, design, estimator), dict(zip(_FIGURES, of_pdr, strict=True)))
        for method, (options, figures) in _C_LEARNING.items():
            estimator = CLearning(outcome=design.outcome, better="higher").model_copy(update=options)
            published = dict(zip(_FIGURES, figures[number], strict=True))
            yield Cell(name, f"C-learning, {method}", partial(_simulate, design, estimator), published, 200)


def _simulate(design: PDRDesign, estimator: Estimator, rng: np.random.Generator) -> Figures:
    """Fit one data set, and measure its selection and its recommendations for new patients."""
    fit = estimator.fit(**design.draw(rng))
    test = covariates(rng, _N_TEST_PATIENTS)
    wrong_arm = fit.recommend(test.assign(d=_nonlinear(test))) != (true_blip(test) > 0)
    false_positives = set(fit.selected) - {"x1"}
    return {
        "error %": 100 * float(np.mean(wrong_arm)),
        "false positives %": 100 * len(false_positives) / (design.p - 1),
        "missed %": 100 * ("x1" not in fit.selected),
    }
