"""Survival as registries have it. The designs are ours, and tailoring helps in none of them.

Covariates are standard normal, and `x1` is a frailty. In a design's variants `x2` acts on both the event and
observation, on one of them through a bend that the linear hazard models, which those fits insist on, cannot follow.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from ..api.estimators import PDWOLS
from ..core.arrays import Floats, Ints
from ..spec.outcome import Measure
from .study import (
    VALUE_ONLY,
    Cell,
    Figures,
    Rng,
    average_effect,
    covers,
    global_test_rejects,
    normals,
    percent,
    tailoring_helps,
)

_TRUTH_PATIENTS = 2_000_000
_PERIOD = 0.5  # for which an operation is dangerous


@dataclass(frozen=True, kw_only=True)
class SurvivalDesign:
    """A registry of survival times. Pairs are the control arm's, then the drug's.

    Slopes are of a log hazard, or of the log odds of the drug.
    """

    n: int = 3000
    horizon: float = 5.0
    measure: Measure = "mean_time"
    hazard: tuple[float, float] = (0.15, 0.15)
    early_hazard: tuple[float, float] | None = None  # in the first half year, if it differs
    frailty: float = 0.0
    confounding: float = 0.0  # by the frailty
    dropout: tuple[float, float] = (0.0, 0.0)
    dropout_frailty: tuple[float, float] = (0.0, 0.0)
    closing_date: bool = False  # then the year of entry, from 0 to 9, is a confounder; and the registry closes at 10
    improvement: float = 0.0  # per year of entry
    competing: float = 0.0  # the hazard of death from another cause, at a frailty of 0
    latest_entry: float = 0.0
    wrong: Literal["event", "censoring", "both"] | None = None

    def draw(self, rng: Rng) -> dict[str, Any]:
        """One data set, as the arguments of `fit`."""
        x = self._covariates(rng, self.n)
        by_year = 0.4 * (x["year"] - 4.5) if self.closing_date else 0
        a = rng.binomial(1, expit(by_year + self.confounding * x["x1"] + (0.4 * x["x2"] if self.wrong else 0)))
        early, late, competing = self._hazards(x, a)
        exposure = rng.exponential(size=self.n)
        event = np.where(exposure < early * _PERIOD, exposure / early, _PERIOD + (exposure - early * _PERIOD) / late)

        of_x2 = self._by_x2(x, bends=self.wrong != "event")
        dropout = np.take(self.dropout, a) * np.exp(np.take(self.dropout_frailty, a) * x["x1"]) * of_x2
        entry = self.latest_entry * rng.random(self.n) ** (1 / of_x2) * (rng.random(self.n) < 0.7)
        lost = entry + _waiting_time(rng, dropout.to_numpy())
        ends = np.array([np.minimum(lost, 10 - x.get("year", 0)), event, _waiting_time(rng, competing)])
        time, status = ends.min(axis=0), ends.argmin(axis=0)
        seen = entry < np.minimum(time, self.horizon)
        columns = {"y": time[seen], "a": a[seen], "modifiers": x[seen], "event": status[seen]}
        if self.competing:
            columns["competing"] = [2]
        if self.latest_entry:
            columns["entry"] = entry[seen]
        return columns | {"horizon": self.horizon, "measure": self.measure}

    @cached_property
    def truth(self) -> Floats:
        """The measure under each arm, in all patients from time zero."""
        x = self._covariates(np.random.default_rng(0), _TRUTH_PATIENTS)
        return self.expected(x).mean(axis=1)

    def expected(self, x: pd.DataFrame) -> Floats:
        """Each patient's true measure under each arm: shape (arms, patients)."""
        return np.array([self._measure(*self._hazards(x, np.full(len(x), arm))) for arm in (0, 1)])

    def simulate(self, rng: Rng) -> Figures:
        """Fit one data set, and set its figures beside the truth."""
        models: dict[str, Any] = {"baseline": "linear"} if self.wrong else {}
        estimator = PDWOLS(outcome="survival", better="lower" if self.measure == "risk" else "higher", **models)
        data = self.draw(rng)
        fit = estimator.fit(**data, inference=VALUE_ONLY | {"learner": "linear" if self.wrong else "auto"})
        control, drug = self.truth
        effect, on_drug = average_effect(fit), fit.value[fit.value["policy"] == "always 1"].iloc[0]
        figures = {
            "bias of the effect": effect["estimate"] - (drug - control),
            "effect covers %": covers(effect, drug - control),
            "bias on the drug": on_drug["estimate"] - drug,
            "value on the drug covers %": covers(on_drug, drug),
            "tailoring helps %": tailoring_helps(fit),
        }
        if control != drug:
            better_arm = int((drug - control) * fit.rule.outcome.direction > 0)
            return figures | {"worse arm %": percent(fit.recommend(data["modifiers"]) != better_arm)}
        return figures | {
            "global test rejects %": global_test_rejects(fit),
            "frailty in the rule %": 100.0 * ("x1" in fit.selected),
            "noise in the rule %": 100.0 * ("x3" in fit.selected),
        }

    def _covariates(self, rng: Rng, n: int) -> pd.DataFrame:
        x = normals(rng, n, 4)
        return x.assign(year=rng.uniform(0, 9, n)) if self.closing_date else x

    def _by_x2(self, x: pd.DataFrame, bends: bool) -> Floats:
        if self.wrong is None:
            return np.ones(len(x))
        x2 = x["x2"].to_numpy()
        return np.exp(1.2 * (np.abs(x2) > 1) - 0.5 if bends else 0.5 * x2)

    def _hazards(self, x: pd.DataFrame, a: Ints) -> tuple[Floats, Floats, Floats]:
        """The hazards of the event in the first half year and after it, and of a competing event."""
        link = self.frailty * x["x1"] - self.improvement * (x.get("year", 0) - 4.5)
        relative = np.exp(link.to_numpy()) * self._by_x2(x, bends=self.wrong != "censoring")
        early, late = (np.take(pair, a) * relative for pair in (self.early_hazard or self.hazard, self.hazard))
        return early, late, self.competing * np.exp(0.5 * x["x1"].to_numpy())

    def _measure(self, early: Floats, late: Floats, competing: Floats) -> Floats:
        """The risk or the mean time, in closed form, as hazards are constant within the two periods."""
        risk, lost, reaching = 0.0, 0.0, 1.0
        for hazard, length in (early, _PERIOD), (late, self.horizon - _PERIOD):
            total = hazard + competing
            ending = -np.expm1(-total * length)
            lost = lost + risk * length + reaching * hazard / total * (length - ending / total)
            risk = risk + reaching * hazard / total * ending
            reaching = reaching * (1 - ending)
        return np.asarray(risk if self.measure == "risk" else self.horizon - lost)


def _waiting_time(rng: Rng, hazard: Floats) -> Floats:
    return rng.exponential(size=len(hazard)) / np.maximum(hazard, 1e-300)


SURVIVAL_DESIGNS = {
    "staggered entry": SurvivalDesign(n=4000, closing_date=True),
    "dropout by arm and frailty": SurvivalDesign(frailty=0.7, dropout=(0.03, 0.2), dropout_frailty=(0, -0.7)),
    "dropout by arm": SurvivalDesign(frailty=0.7, dropout=(0.03, 0.35)),
    "crossing hazards": SurvivalDesign(horizon=2, hazard=(0.2, 0.06), early_hazard=(0.2, 0.6)),
    "competing risks": SurvivalDesign(
        measure="risk", hazard=(0.15, 0.1), frailty=0.5, confounding=0.5, competing=0.1, dropout=(0.05, 0.15)
    ),
    "delayed entry": SurvivalDesign(
        hazard=(0.2, 0.14), frailty=0.7, confounding=0.5, dropout=(0.1, 0.1), latest_entry=3
    ),
}


def survival_cells() -> Iterator[Cell]:
    """Each design with the defaults, and with one of its models wrong."""
    for name, design in SURVIVAL_DESIGNS.items():
        with_dropout = design if any(design.dropout) else replace(design, dropout=(0.05, 0.2))
        # A closing date and dropout together are no Cox model, so there dropout would make both models wrong.
        event_wrong = replace(design if design.closing_date else with_dropout, wrong="event")
        yield Cell(name, "defaults", design.simulate)
        yield Cell(name, "event model wrong", event_wrong.simulate)
        yield Cell(name, "censoring model wrong", replace(with_dropout, wrong="censoring").simulate)
    improving = replace(SURVIVAL_DESIGNS["staggered entry"], improvement=0.08, measure="risk")
    yield Cell("staggered entry, improving, by risk", "defaults", improving.simulate)
    frail = SURVIVAL_DESIGNS["dropout by arm and frailty"]
    yield Cell("dropout by arm and frailty, n = 20,000", "defaults", replace(frail, n=20_000).simulate, replicates=100)
    yield Cell("dropout by arm and frailty", "both wrong", replace(frail, wrong="both").simulate, replicates=100)
