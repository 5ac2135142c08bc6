"""Counts and binary outcomes at every visit, in simulated registries whose patients differ in frailty."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit, gammaincinv, log_expit, ndtr

from ..api.estimators import PenalizedG
from ..api.fit import Fit
from .parts import global_test_rejects, tailoring_helps
from .study import Cell, Figures

_CANDIDATES = ["severity", "diabetes", "age", "lab", "female", "dialysis"]  # `dialysis` is a rare flag
_LAGS = ["last_event", "last_treated"]
# The blip's intercept, and its slopes for severity and diabetes: log rate ratios, or log odds ratios.
_EFFECTS = {"count": (-0.4, -0.5, 0.9), "binary": (-0.6, -0.8, 1.4)}
_LATENT_CORRELATION = 0.5  # behind two visits' binary outcomes
_POOL = 10  # with feedback, patients are drawn from a population this many times as large


@dataclass(frozen=True)
class Registry:
    """Quarterly visits. Sicker patients are treated more often, and have more events.

    Both depend on `crisis`, a sum of steps in the covariates. A nuisance model is wrong if it lacks that column.
    Frailty is in neither model. It does not guide treatment, except through the last visit's outcome.
    """

    outcome: Literal["count", "binary"]
    wrong: Literal["outcome", "treatment", "both"] = "outcome"
    feedback: bool = False  # whether the last visit's outcome and treatment move this visit's
    confounding: float = 0.6  # by `crisis`: its log rate ratio or log odds ratio
    strength: float = 1.0  # multiplies the slopes
    average: float | None = None  # the blip's intercept, in place of the usual one
    trial: bool = False  # whether each patient is randomised once, and stays in that arm
    patients: int = 400
    visits: int = 5
    frailty: float = 0.7  # of counts: the variance of a patient's multiple of the mean rate
    base: float = -0.9  # the treatment-free model's intercept
    # Odds ratios need the treatment model among visits without the event. If it is the propensity that is logistic,
    # that model is slightly wrong even with every column.
    logistic_propensity: bool = False

    @property
    def truth(self) -> pd.Series:
        """The blip's coefficients, by term."""
        intercept, severity, diabetes = _EFFECTS[self.outcome]
        truth = pd.Series(0.0, ["Intercept", *_CANDIDATES, *(_LAGS if self.feedback else [])])
        truth["Intercept"] = intercept if self.average is None else self.average
        truth[["severity", "diabetes"]] = self.strength * np.array([severity, diabetes])
        return truth

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        """Draw one data set, as the arguments of `fit`."""
        data = self._draw_visits(rng)
        candidates = list(self.truth.index[1:])
        arguments = {
            "y": data["y"],
            "a": data["a"],
            "id": data["id"],
            "time": data["time"],
            "modifiers": data[candidates],
            "confounders": data[["crisis"]] if self.wrong == "treatment" else None,
            "propensity_terms": data[[*candidates, "crisis"] if self.wrong == "outcome" else candidates],
        }
        return arguments | ({"exposure": data["quarters"]} if self.outcome == "count" else {})

    def _draw_visits(self, rng: np.random.Generator) -> pd.DataFrame:
        """One row per visit: everybody's first visit, then everybody's second, and so on."""
        n = self.patients * (_POOL if self.feedback else 1)
        age = rng.choice([-2, -1, 0, 1, 2], n, p=[0.1, 0.2, 0.35, 0.25, 0.1])  # in decades from 65
        diabetes, female, dialysis = (rng.binomial(1, share, n) for share in (0.35, 0.5, 0.06))
        own = rng.normal(size=n)
        severity, lab = rng.normal(size=(2, n))
        persistence = 0.0 if self.feedback else 0.5  # see `_percentile`
        last_event = last_treated = np.zeros(n, int)
        truth = self.truth
        visits = []
        for time in range(self.visits):
            noise = np.sqrt(1 - persistence**2) * rng.normal(size=(2, n))
            severity, lab = persistence * np.array([severity, lab]) + noise
            crisis = 1.0 * (severity > 0.7) + (np.abs(lab) > 1.2) + (age > 0) * diabetes
            history = self.confounding * crisis + 0.15 * age + 0.2 * severity
            baseline = self.base + history + 0.2 * diabetes + 0.5 * last_event - 0.2 * last_treated
            blip = truth["Intercept"] + truth["severity"] * severity + truth["diabetes"] * diabetes
            logit = -0.7 + 1.3 * history - 0.3 * lab + 0.6 * last_event + 0.8 * last_treated
            if self.outcome == "binary" and not self.logistic_propensity:  # by Bayes' rule
                logit = logit + log_expit(-baseline) - log_expit(-baseline - blip)
            a = np.arange(n) % 2 if self.trial else rng.binomial(1, expit(logit))

            strata = 8 * age + 4 * diabetes + 2 * last_event + last_treated
            quarters = np.minimum(rng.uniform(0.3, 2, n), 1)  # four in ten are cut short
            if self.outcome == "count":
                multiple = self.frailty * gammaincinv(1 / self.frailty, self._percentile(own, strata, rng))
                y = rng.poisson(quarters * multiple * np.exp(baseline + a * blip))
            else:
                latent = np.sqrt(_LATENT_CORRELATION) * own + np.sqrt(1 - _LATENT_CORRELATION) * rng.normal(size=n)
                y = 1 * (self._percentile(latent, strata, rng) > expit(-baseline - a * blip))

            columns = [severity, diabetes, age, lab, female, dialysis, last_event, last_treated]
            visit = dict(zip([*_CANDIDATES, *_LAGS], columns, strict=True))
            visit |= {"id": np.arange(n), "time": time, "a": a, "y": y, "crisis": crisis, "quarters": quarters}
            visits.append(pd.DataFrame(visit).iloc[: self.patients])
            if self.feedback:
                last_event, last_treated = 1 * (y > 0), a
        return pd.concat(visits, ignore_index=True)

    def _percentile(self, latent: np.ndarray, strata: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A normal variable's percentile among patients with the same history, so that the true means are exact.

        With feedback the history reveals some of the frailty. It does so only through the columns in `strata`, as the
        other covariates then have no effect or are drawn afresh at each visit.
        """
        if not self.feedback:
            return ndtr(latent)
        within = pd.Series(latent).groupby(strata)
        return np.asarray((within.rank() - rng.random(len(latent))) / within.transform("size"))


# With `simple`, no stack of flexible learners and no squares can mend the wrong model.
_METHODS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "simple": ({"baseline": "linear"}, {"propensity_learner": "logistic", "outcome_learner": "linear"}),
    "default": ({}, {}),
}
_METHODS["simple, independence"] = _METHODS["simple"][0] | {"correlation": "independence"}, _METHODS["simple"][1]
_REPLICATES = {"simple": 600, "simple, independence": 200, "default": 600}


def cells() -> Iterator[Cell]:
    """For each outcome: the main designs, harder ones, and the verdict where tailoring cannot help."""
    for outcome in ("count", "binary"):
        usual = Registry(outcome)
        for wrong in ("outcome", "treatment"):
            for feedback in (False, True):
                name = f"{outcome}, {wrong} model wrong{', feedback' * feedback}"
                methods = ["simple", "default"] + ["simple, independence"] * (not feedback)
                for method in methods:
                    design = replace(usual, wrong=wrong, feedback=feedback)
                    yield Cell(name, method, partial(_estimation, design, method), replicates=_REPLICATES[method])
        harder = {
            "both models wrong": replace(usual, wrong="both"),
            "modifiers half as strong": replace(usual, strength=0.5),
            "100 patients": replace(usual, patients=100),
            "trial of 100 patients": replace(usual, wrong="treatment", trial=True, patients=100),
            "rare events": replace(usual, base=-3.2),
        }
        for wrong, which in (("outcome", "outcome model"), ("treatment", "treatment model"), ("both", "both models")):
            harder[f"{which} badly wrong"] = replace(usual, wrong=wrong, confounding=1.5, base=-1.8)
        if outcome == "count":
            harder["frailty variance 3"] = replace(usual, frailty=3.0)
        else:
            harder["logistic propensity"] = replace(usual, logistic_propensity=True)
        for name, design in harder.items():
            yield Cell(f"{outcome}, {name}", "simple", partial(_estimation, design, "simple"), replicates=300)
        for name, average in {"no effect": 0.0, "constant effect": -0.3}.items():
            for wrong in ("outcome", "treatment"):
                design = replace(usual, wrong=wrong, strength=0.0, average=average)
                simulate = partial(_verdict, design, "simple")
                yield Cell(f"{outcome}, {name}, {wrong} model wrong", "simple", simulate, replicates=200)
            design = replace(usual, strength=0.0, average=average)
            simulate = partial(_verdict, design, "default")
            yield Cell(f"{outcome}, {name}, outcome model wrong", "default", simulate, replicates=200)
        simulate = partial(_verdict, replace(harder["trial of 100 patients"], strength=0.0), "simple")
        yield Cell(f"{outcome}, constant effect, trial of 100 patients", "simple", simulate, replicates=200)


def _fit(design: Registry, method: str, rng: np.random.Generator, folds: int) -> Fit:
    options, learners = _METHODS[method]
    estimator = PenalizedG(outcome=design.outcome, better="lower", **options)
    inference = {"bootstrap": 0, "folds": folds, "split": False}
    return estimator.fit(**design.draw(rng), **learners, inference=inference)


def _estimation(design: Registry, method: str, rng: np.random.Generator) -> Figures:
    """The selection, the coverage of the full model's intervals, and how often the working correlation was used."""
    fit = _fit(design, method, rng, folds=0)
    table, truth = fit.coefficients.set_index("term"), design.truth
    # A term without an interval, as after separation, is left out of the coverage.
    covered = 100 * truth.between(table["full_low"], table["full_high"]).where(table["full_low"].notna()).astype(float)
    details = fit.details.set_index("name")["value"]
    return {
        "exact %": 100 * (set(fit.selected) == {"severity", "diabetes"}),
        "intercept %": covered["Intercept"],
        "severity %": covered["severity"],
        "diabetes %": covered["diabetes"],
        "rare flag %": covered["dialysis"],
        "others %": covered.drop(["Intercept", "severity", "diabetes", "dialysis"]).mean(),
        "bias of severity": table["full_estimate"]["severity"] - truth["severity"],
        "its standard error": table["full_se"]["severity"],
        "weighted %": 100 * (details.get("exchangeable correlation", 0) > 0),
    }


def _verdict(design: Registry, method: str, rng: np.random.Generator) -> Figures:
    """How often the verdict, the global test and the carry-over test find what is not there."""
    fit = _fit(design, method, rng, folds=5)
    return {
        "tailoring helps %": tailoring_helps(fit),
        "global test rejects %": global_test_rejects(fit),
        "carry-over %": 100 * any(note.name == "carry_over" for note in fit.warnings),
    }
