"""Do the intervals cover, and does the verdict keep quiet when it should? Designs of our own, with n = 1,000."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from ..api.estimator import Estimator
from ..api.estimators import PDR, PDWOLS, BenefitScore, PenalizedG, ValueSearch
from .study import Cell, Figures

_N, _REPLICATES = 1000, 1000
_TERMS = {"strong": "x1", "weak": "x2", "null": "x3"}
_SLOPES = {"count": (-0.8, 0.15), "binary": (-2.0, 0.3), "continuous": (-1.5, 0.2)}
_INTERVALS: dict[str, Estimator] = {
    "pdr, count": PDR(outcome="count", better="higher"),
    "pdr, binary": PDR(outcome="binary", better="higher"),
    "pdwols": PDWOLS(better="higher"),
    "penalized_g": PenalizedG(better="higher"),
}
_DIRECT: dict[str, Estimator] = {
    "benefit_score": BenefitScore(outcome="continuous", better="higher"),
    "value_search": ValueSearch(better="higher"),
}


@dataclass(frozen=True)
class Design:
    """Eight covariates. With visits, 1,000 patients have three each."""

    outcome: str
    visits: bool
    wrong: str = "baseline"  # which nuisance model: it leaves out a bend that the truth has
    clusters: int = 0
    average: float = 0.4
    slopes: tuple[float, float] = (0, 0)

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        patient = np.arange(_N).repeat(3 if self.visits else 1)
        n, unit = len(patient), patient % (self.clusters or _N)
        x = pd.DataFrame(rng.normal(size=(n, 8)), columns=[f"x{k + 1}" for k in range(8)])
        x1, x2, x3, x4 = x.to_numpy().T[:4]
        bend = np.cos(1.5 * x1) + 0.5 * np.abs(x4) - 0.7
        baseline = 0.3 * x1 - 0.3 * x2 + 0.3 * x3 + 0.7 * bend * (self.wrong == "baseline")
        logit = 0.5 * x1 + 0.5 * x3 + bend * (self.wrong == "propensity")
        effect = self.average + self.slopes[0] * x1 + self.slopes[1] * x2
        if self.outcome == "binary":  # so that the treatment model among those without the event is the logit above
            logit += np.logaddexp(0, baseline + effect) - np.logaddexp(0, baseline)
        a = rng.binomial(1, expit(logit))
        # Outcomes share a cluster's or a patient's luck through a copula, which leaves each one's own model intact.
        shared = 0.3 if self.clusters or self.visits else 0
        luck = np.sqrt(shared) * rng.normal(size=_N)[unit] + np.sqrt(1 - shared) * rng.normal(size=n)
        data = {"y": _outcomes(self.outcome, baseline + a * effect, luck), "a": a, "modifiers": x}
        data |= {"id": patient, "time": np.arange(n) % 3} if self.visits else {}
        return data | ({"cluster": unit} if self.clusters else {})


def _outcomes(outcome: str, eta: np.ndarray, luck: np.ndarray) -> np.ndarray:
    from scipy.stats import norm, poisson  # slow to import

    if outcome == "continuous":
        return eta + luck
    return poisson.ppf(norm.cdf(luck), np.exp(eta)) if outcome == "count" else norm.cdf(luck) < expit(eta)


def _design(estimator: Estimator) -> Design:
    return Design(estimator.outcome, isinstance(estimator, PenalizedG))


def coverage_cells() -> Iterator[Cell]:
    settings = {
        "treatment-free model wrong": {},
        "propensity wrong": {"wrong": "propensity"},
        "50 clusters": {"clusters": 50},
    }
    for method, estimator in _INTERVALS.items():
        for name, changes in settings.items():
            design = replace(_design(estimator), slopes=_SLOPES[estimator.outcome], **changes)
            yield Cell(name, method, partial(_coverage, design, estimator), replicates=_REPLICATES)


def _coverage(design: Design, estimator: Estimator, rng: np.random.Generator) -> Figures:
    table = estimator.fit(**design.draw(rng), inference={"bootstrap": 0, "folds": 0}).coefficients.set_index("term")
    table = table.loc[list(_TERMS.values())].assign(truth=[*design.slopes, 0])
    covered = table["truth"].between(table["full_low"], table["full_high"])
    figures: Figures = {f"{kind} %": 100 * covered[term] for kind, term in _TERMS.items()}
    split = table.dropna(subset="split_low")
    return figures | {
        "split, if selected %": 100 * split["truth"].between(split["split_low"], split["split_high"]).mean()
    }


def verdict_cells() -> Iterator[Cell]:
    for method, estimator in (_INTERVALS | _DIRECT).items():
        for name, average in {"no effect": 0.0, "constant effect": 0.2}.items():
            design = replace(_design(estimator), average=average)
            yield Cell(name, method, partial(_verdict, design, estimator), replicates=_REPLICATES // 2)


def _verdict(design: Design, estimator: Estimator, rng: np.random.Generator) -> Figures:
    fit = estimator.fit(**design.draw(rng), inference={"bootstrap": 0, "subgroups": "none", "split": False})
    test = {"global test rejects %": 100 * float(fit.heterogeneity["p"][0] < 0.05)} if len(fit.heterogeneity) else {}
    return {"tailoring helps %": 100 * (fit.verdict.name == "tailoring_helps")} | test


def missing_cells() -> Iterator[Cell]:
    for method, estimator in _INTERVALS.items():
        design = replace(_design(estimator), slopes=_SLOPES[estimator.outcome])
        for handling in ("drop", "weight"):
            yield Cell(
                f"{method}, 30% of outcomes missing",
                handling,
                partial(_missing, design, estimator, handling),
                replicates=_REPLICATES // 2,
            )


def _missing(design: Design, estimator: Estimator, handling: str, rng: np.random.Generator) -> Figures:
    """Treated patients with a high x1 go missing most. Bias is against the same analysis before any did."""
    data, settings = design.draw(rng), {"bootstrap": 0, "folds": 2, "split": False}
    x1, a = data["modifiers"]["x1"], data["a"]
    lost = rng.random(len(x1)) < expit(-1.42 + 0.9 * a + (0.2 + 0.6 * a) * x1)
    whole = estimator.fit(**data, inference=settings)
    data["y"] = np.where(lost, np.nan, data["y"])
    part = estimator.fit(**data, missing={"outcome": handling}, inference=settings)
    slope, value = (
        part.coefficients["full_estimate"] - whole.coefficients["full_estimate"],
        part.value["estimate"] - whole.value["estimate"],
    )
    return {
        "missing %": 100 * float(lost.mean()),
        "bias of the strong slope": slope[1],
        "bias of the value of treating all": value[3],
    }
