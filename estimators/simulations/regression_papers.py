"""The designs of the two papers by Bian et al. (2023), beside their published figures.

The paper on discrete outcomes (PDR, section 5) prints +d in the baseline, which makes mean counts infinite; -d gives
the means that it reports. Where the pdWOLS paper (section 3) and its authors' code differ, these designs follow the
code, which gives the published tables: Table 2 has another treatment-free model, and the two-stage outcome uses the
first stage's second covariate.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from ..api.estimator import Estimator
from ..api.estimators import PDR, PDWOLS, ALearning, CLearning, QLearning
from ..api.inputs import Stage
from ..core.arrays import Floats
from .study import Cell, Figures, Rng, normals, percent

_N_TEST_PATIENTS = 10_000


# Counts and binary outcomes


def pdr_blip(x: pd.DataFrame) -> Floats:
    """Each patient's true blip, on the link scale."""
    return 1 - 2 * x["x1"].to_numpy()


def pdr_covariates(rng: Rng, n: int, p: int = 15) -> pd.DataFrame:
    """Independent normal covariates x1 to xp for n patients."""
    return 0.5 + normals(rng, n, p)


def _nonlinear(x: pd.DataFrame) -> Floats:
    """The term of the baseline that a linear model misses: the paper's d."""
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

    def draw(self, rng: Rng) -> dict[str, Any]:
        """Draw one data set, as the arguments of `fit`."""
        x = pdr_covariates(rng, self.n, self.p)
        x1, x2 = x.to_numpy().T[:2]
        nonlinear = _nonlinear(x)
        baseline = x1 - 0.2 * x2 - nonlinear
        blip = pdr_blip(x)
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
_PDR_FIGURES: tuple[str, ...] = "error %", "false positives %"
_PDR_PUBLISHED = {
    PDRDesign("count", 500, 1): (7, 16),
    PDRDesign("count", 500, 2): (3, 4),
    PDRDesign("count", 1000, 1): (4, 7),
    PDRDesign("count", 1000, 2): (3, 1),
    PDRDesign("binary", 500, 1): (7, 5),
    PDRDesign("binary", 500, 2): (7, 4),
    PDRDesign("binary", 1000, 1): (5, 3),
    PDRDesign("binary", 1000, 2): (4, 3),
}
_PDR_FORMS = {"default": {}, "paper": {"variant": "paper", "initial": "a_learning"}}
# The paper's comparators ZZ1 and ZZ2, in the order of the designs above.
_FORWARD = (7, 3), (5, 0), (6, 0), (4, 0), (8, 0), (7, 0), (7, 0), (6, 0)
_PENALIZED = (6, 17), (6, 22), (5, 16), (5, 24), (8, 21), (7, 21), (7, 24), (5, 25)
_C_LEARNING = {
    "forward, default": ({}, _FORWARD),
    "forward, paper": ({"variant": "paper"}, _FORWARD),
    "lasso, paper": ({"variant": "paper", "penalty": "lasso"}, _PENALIZED),
}


def pdr_cells() -> Iterator[Cell]:
    """The default and the paper's form of PDR on each design, and C-learning."""
    for number, (design, of_pdr) in enumerate(_PDR_PUBLISHED.items()):
        name = f"{design.outcome}, n = {design.n}, scenario {design.scenario}"
        for method, options in _PDR_FORMS.items():
            estimator = PDR(outcome=design.outcome, better="higher").model_copy(update=options)
            yield Cell(
                name, method, partial(_simulate_pdr, design, estimator), dict(zip(_PDR_FIGURES, of_pdr, strict=True))
            )
        for method, (options, figures) in _C_LEARNING.items():
            estimator = CLearning(outcome=design.outcome, better="higher").model_copy(update=options)
            published = dict(zip(_PDR_FIGURES, figures[number], strict=True))
            yield Cell(name, f"C-learning, {method}", partial(_simulate_pdr, design, estimator), published, 200)


def _simulate_pdr(design: PDRDesign, estimator: Estimator, rng: Rng) -> Figures:
    """Fit one data set, and measure its selection and its recommendations for new patients."""
    fit = estimator.fit(**design.draw(rng))
    test = pdr_covariates(rng, _N_TEST_PATIENTS)
    wrong_arm = fit.recommend(test.assign(d=_nonlinear(test))) != (pdr_blip(test) > 0)
    false_positives = set(fit.selected) - {"x1"}
    return {
        "error %": percent(wrong_arm),
        "false positives %": 100 * len(false_positives) / (design.p - 1),
        "missed %": 100 * ("x1" not in fit.selected),
    }


# Continuous outcomes


def _correlated_normals(rng: Rng, n: int, p: int, correlation: float, prefix: str = "x") -> pd.DataFrame:
    """`p` standard normal covariates for `n` patients, with AR(1) correlation between neighbours."""
    values = rng.normal(size=(p, n))
    for k in range(1, p):
        values[k] = correlation * values[k - 1] + np.sqrt(1 - correlation**2) * values[k]
    return pd.DataFrame(values.T, columns=[f"{prefix}{k + 1}" for k in range(p)])


@dataclass(frozen=True)
class OneStageDesign:
    """The designs with one decision.

    Scenario 2 has the treatment-free model wrong, 3 the propensity, and 4 neither. "wide" is Table 2.
    """

    scenario: Literal[2, 3, 4, "wide"]

    def patients(self, rng: Rng, n: int) -> tuple[pd.DataFrame, list[Floats]]:
        """Covariates for `n` patients, and their true blips in a list with one item per stage."""
        p = 400 if self.scenario == "wide" else 10
        x = _correlated_normals(rng, n, p, correlation=0.25)
        if self.scenario in (3, 4):  # the term that makes the treatment-free model right
            x = x.assign(ex1=np.exp(x["x1"]))
        blip = 1 - 1.5 * x["x1"].to_numpy()
        return x, [blip]

    def draw(self, rng: Rng) -> dict[str, Any]:
        """Draw one data set, as the arguments of `fit_stages`."""
        is_wide = self.scenario == "wide"
        n = 200 if is_wide else 500
        x, (blip,) = self.patients(rng, n)
        x1 = x["x1"].to_numpy()
        x2 = x["x2"].to_numpy()
        if is_wide:
            propensity = np.full(n, 0.5)
            nonlinear = 1 + 2 * np.sin(np.pi * x1) - np.exp(x2)
        else:
            propensity = expit(1 + x1 + x2)
            nonlinear = 0.5 - 0.6 * np.exp(x1)
        a = rng.binomial(1, propensity)
        y = rng.normal(nonlinear - 2 * x1 - 2 * x2 + a * blip)
        if is_wide or self.scenario == 3:
            stage = Stage(a, modifiers=x, propensity=0.5)
        else:
            stage = Stage(a, modifiers=x, propensity_terms=x.iloc[:, :10])
        return {"y": y, "stages": [stage]}


@dataclass(frozen=True)
class TwoStageDesign:
    """The design of Tables 3 and 4. Each stage's models see only that stage's covariates: x, then z."""

    def patients(self, rng: Rng, n: int) -> tuple[pd.DataFrame, list[Floats]]:
        """Both stages' covariates and the first treatment, `a1`, and each stage's true blips."""
        x = _correlated_normals(rng, n, 10, correlation=0)
        a1 = rng.binomial(1, expit(x["x1"] - x["x2"]))
        z = _correlated_normals(rng, n, 10, correlation=0, prefix="z") + 0.8 * x.to_numpy()
        z["z1"] += 0.5 * a1
        first_blip = 0.8 - 2 * x["x1"].to_numpy()
        second_blip = 1 - 1.5 * z["z1"].to_numpy()
        return x.join(z).assign(a1=a1), [first_blip, second_blip]

    def draw(self, rng: Rng) -> dict[str, Any]:
        """Draw one data set, as the arguments of `fit_stages`."""
        data, (first_blip, second_blip) = self.patients(rng, 1000)
        a1 = data["a1"].to_numpy()
        a2 = rng.binomial(1, expit(data["z1"] - data["z2"]))
        regret = _regret(first_blip, a1) + _regret(second_blip, a2)
        y = rng.normal(0.5 + 2 * data["x1"] + 2 * data["x2"] - regret)
        first = Stage(a1, modifiers=data.filter(regex="^x"))
        second = Stage(a2, modifiers=data.filter(regex="^z"))
        return {"y": y, "stages": [first, second]}


def _regret(blip: Floats, a: Any) -> Floats:
    """The outcome lost by receiving treatment `a` and not the best one."""
    return np.maximum(blip, 0) - a * blip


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
# often the paper's form selects the second covariate, all in percent. None is an estimator without a
# published figure; those past the end of a list are not run on that design.
_PDWOLS_PUBLISHED: dict[str, tuple[OneStageDesign | TwoStageDesign, list[float | None], float | None]] = {
    "Table 1, scenario 2": (OneStageDesign(2), [3.9, 3.9, 4.5, 9.8, None, 4.9, None], 53),
    "Table 1, scenario 3": (OneStageDesign(3), [3.4, 5.5, 3.4, 3.4, None, 8.7, None], 73),
    "Table 1, scenario 4": (OneStageDesign(4), [3.6, 4.2, 3.6], 52),
    "Table 2, p = 400": (OneStageDesign("wide"), [9.9, 12.8, 9.9, 11.3], None),
    "Tables 3 and 4, two stages": (TwoStageDesign(), [6.5, 9.2, 6.5, 52.8, None], 49),
}


def pdwols_cells() -> Iterator[Cell]:
    """pdWOLS, Q-learning and A-learning on each design."""
    for name, (design, error_rates, x2_rate) in _PDWOLS_PUBLISHED.items():
        for (method, estimator), error_rate in zip(_ESTIMATORS.items(), error_rates, strict=False):
            published = {}
            if error_rate is not None:
                published["error %"] = error_rate
            if method == "paper" and x2_rate is not None:
                published["x2 %"] = x2_rate
            replicates = 100 if isinstance(estimator, ALearning) else 400
            yield Cell(name, method, partial(_simulate_pdwols, design, estimator), published, replicates)


def _simulate_pdwols(design: OneStageDesign | TwoStageDesign, estimator: Estimator, rng: Rng) -> Figures:
    """Fit one data set, and measure its first stage's selection and its recommendations for new patients."""
    fit = estimator.fit_stages(**design.draw(rng))
    n_test = 2000 if design == OneStageDesign("wide") else _N_TEST_PATIENTS
    test, blips = design.patients(rng, n_test)
    wrong_at_any_stage = np.zeros(n_test, dtype=bool)
    for stage, blip in enumerate(blips, start=1):
        wrong_at_any_stage |= fit.recommend(test, stage).to_numpy() != (blip > 0)
    selected = set(fit.rule.stages[0].encoding.names)
    n_noise_covariates = test.filter(regex="^x").shape[1] - 2
    return {
        "error %": percent(wrong_at_any_stage),
        "missed %": 100 * ("x1" not in selected),
        "x2 %": 100 * ("x2" in selected),
        "others %": 100 * len(selected - {"x1", "x2", "ex1"}) / n_noise_covariates,
    }
