"""Outcomes that are missing, cut short or forestalled, and covariates that were never measured. The designs are ours.

Every fit takes the defaults. There are three standard normal modifiers, and noise is standard normal.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from ..api.estimators import PDWOLS, BenefitScore
from ..api.fit import Fit
from ..api.inputs import Stage
from ..core.arrays import Floats, Ints
from ..spec.outcome import CompetingIs, Measure
from .parts import VALUE_ONLY, Rng, average_effect, covers, normals
from .study import Cell, Figures
from .survival import DESIGNS

_PDWOLS = PDWOLS(better="higher")
_HORIZON = 5.0
_NEW_PATIENTS = 200_000


def cells() -> Iterator[Cell]:
    """Each design, with the method that it tries."""
    yield Cell("bent missing outcomes", "pdwols", _bent_missing_outcomes, replicates=200)
    yield Cell("bent dropout between stages", "pdwols", _bent_dropout, replicates=200)
    yield Cell("being tested matters", "pdwols", _being_tested, replicates=200)
    yield Cell("crossing hazards", "benefit_score", _crossing_hazards, replicates=200)
    for name, design in COMPETING.items():
        yield Cell(name, "pdwols", design.simulate, replicates=200)


def _of_average(fit: Fit, truth: float) -> Figures:
    effect = average_effect(fit)
    return {"bias of the average effect": effect["estimate"] - truth, "it covers %": covers(effect, truth)}


def _of_constant_effect(fit: Fit, x: pd.DataFrame, truth: float) -> Figures:
    """The first stage's figures, where no modifier changes its effect. The modifiers' mean is zero."""
    intercept = fit.coefficients.iloc[0]
    figures = _of_average(fit, truth) | {
        "bias of the rule's effect": float(fit.rule.effects(x).to_numpy().mean()) - truth,
        "its intercept covers %": 100.0 * (intercept["full_low"] <= truth <= intercept["full_high"]),
    }
    return figures | _worse_arm(fit, x, fit.rule.outcome.direction * truth) if truth else figures


def _worse_arm(fit: Fit, x: pd.DataFrame, benefit: Floats | float) -> Figures:
    return {"worse arm %": 100 * float(np.mean(fit.recommend(x).to_numpy() != (benefit > 0)))}


def _bent_missing_outcomes(rng: Rng, n: int = 20_000) -> Figures:
    """A trial. At both extremes of a confounder the drug harms, and few have an outcome."""
    x, w, a = normals(rng, n, 3), rng.normal(size=n), rng.integers(2, size=n)
    is_extreme = np.abs(w) > 1
    y = a * np.where(is_extreme, -1.5, 0.4) + rng.normal(size=n)
    y[rng.random(n) > np.where(is_extreme, 0.15, 0.95)] = np.nan
    fit = _PDWOLS.fit(y, a, x, {"w": w}, propensity=0.5, missing={"outcome": "weight"}, inference=VALUE_ONLY)
    return _of_constant_effect(fit, x, truth=0.4 - 1.9 * 2 * float(ndtr(-1)))


def _bent_dropout(rng: Rng, n: int = 20_000) -> Figures:
    """The first drug doubles the spread of an interim score, whose extremes do badly and mostly leave."""
    x, (first, second) = normals(rng, n, 3), rng.integers(2, size=(2, n))
    z = (1 + first) * rng.normal(size=n)
    stayed = rng.random(n) < np.where(np.abs(z) > 1.5, 0.2, 0.95)
    y = np.where(stayed, 0.45 * first - 0.25 * z**2 + 0.3 * second + rng.normal(size=n), np.nan)
    stages = [Stage(first, modifiers=x), Stage(second, modifiers=x.assign(z=z, a1=first), reached=stayed.astype(int))]
    fit = _PDWOLS.fit_stages(y, stages, missing={"outcome": "weight"}, inference=VALUE_ONLY)
    best_value = 0.3 - 0.25
    value = fit.value.iloc[0]
    of_value = {"bias of the value": value["estimate"] - best_value, "that covers %": covers(value, best_value)}
    return _of_constant_effect(fit, x, truth=0.45 - 0.25 * (4 - 1)) | of_value


def _being_tested(rng: Rng, n: int = 6000) -> Figures:
    """Half have a lab value. They are treated more and do worse, whatever the value. The drug does nothing."""
    x, lab, tested = normals(rng, n, 3), rng.normal(size=n), rng.random(n) < 0.5
    a = rng.binomial(1, expit(1.5 * tested - 0.75 + 0.5 * lab))
    y = 0.5 * lab - tested + rng.normal(size=n)
    confounders = {"lab": np.where(tested, lab, np.nan)}
    fit = _PDWOLS.fit(y, a, x, confounders, missing={"covariates": "impute"}, inference=VALUE_ONLY)
    return _of_constant_effect(fit, x, truth=0)


def _crossing_hazards(rng: Rng) -> Figures:
    """An operation whose early deaths outweigh its later benefit up to the horizon, though not over all follow-up."""
    design = DESIGNS["crossing hazards"]
    data = design.draw(rng)
    fit = BenefitScore(outcome="survival", better="higher").fit(**data, inference=VALUE_ONLY | {"subgroups": "none"})
    control, drug = design.truth
    return _of_constant_effect(fit, data["modifiers"], truth=drug - control)


@dataclass(frozen=True, kw_only=True)
class Competing:
    """Stroke has a hazard of 0.1 without the drug, and a competing event one of 0.05. `x2` is a confounder."""

    n: int = 8000
    stroke: float = 0.1  # the hazard on the drug
    competing: float = 0.15  # likewise, where x1 is above `where`
    where: float = -np.inf
    competing_is: CompetingIs | None = None
    measure: Measure = "risk"

    def draw(self, rng: Rng) -> dict[str, Any]:
        """One data set, as the arguments of `fit`."""
        x = normals(rng, self.n, 3)
        a = rng.binomial(1, expit(0.4 * x["x2"]))
        waits = rng.exponential(size=(3, self.n)) / np.vstack([np.full(self.n, 0.03), self._hazards(x, a)])
        columns = {"y": waits.min(axis=0), "a": a, "modifiers": x, "event": waits.argmin(axis=0), "competing": 2}
        return columns | {"competing_is": self.competing_is, "horizon": _HORIZON, "measure": self.measure}

    def effect(self, x: pd.DataFrame, of_both: bool) -> Floats:
        """Each patient's true difference in the measure: of stroke, or of either event."""
        by_arm = []
        for arm in 0, 1:
            stroke, competing = self._hazards(x, np.full(len(x), arm))
            total = stroke + competing
            share = 1 if of_both else stroke / total
            ended = -np.expm1(-total * _HORIZON)
            by_arm.append(share * (ended if self.measure == "risk" else ended / total - _HORIZON))
        return by_arm[1] - by_arm[0]

    def simulate(self, rng: Rng) -> Figures:
        """The average effect is set beside that on the outcome which the fit reports."""
        data = self.draw(rng)
        better = "lower" if self.measure == "risk" else "higher"
        fit = PDWOLS(outcome="survival", better=better).fit(**data, inference=VALUE_ONLY)
        outcome, new = fit.rule.outcome, normals(rng, _NEW_PATIENTS, 3)
        figures = _of_average(fit, float(self.effect(new, outcome.counts_competing).mean()))
        figures["events counted together %"] = 100.0 * outcome.counts_competing
        benefit = outcome.direction * self.effect(new, of_both=self.competing_is != "harmless")
        return figures | _worse_arm(fit, new, benefit) if benefit.any() else figures

    def _hazards(self, x: pd.DataFrame, a: Ints) -> Floats:
        competing = np.where(a * (x["x1"] > self.where), self.competing, 0.05)
        return np.array([np.where(a, self.stroke, 0.1), competing]) * np.exp(0.3 * x["x2"].to_numpy())


COMPETING = {
    "a lethal drug": Competing(),
    "a lethal drug, by mean time": Competing(measure="mean_time"),
    "a lethal drug, n = 800": Competing(n=800),
    "a drug that is lethal in a quarter": Competing(stroke=0.06, competing=0.2, where=0.67),
    "a drug that only prevents strokes": Competing(stroke=0.07, competing=0.05),
    "a drug that does nothing": Competing(competing=0.05),
    "a drug that speeds discharge": Competing(competing_is="harmless"),
}
