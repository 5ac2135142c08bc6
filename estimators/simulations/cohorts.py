"""Sites, and confounders that change the effect. The designs are ours, and every fit takes the defaults.

There are three standard normal modifiers, and noise is standard normal. Higher outcomes are better.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from ..api.estimators import PDR, PDWOLS, PenalizedG
from ..api.fit import Fit
from ..core.arrays import Floats, Ints
from ..spec.outcome import OutcomeType
from .parts import VALUE_ONLY, Rng, average_effect, covers, normals, tailoring_helps
from .study import Cell, Figures

_HORIZON = 1.0
_N_VISITS = 4

Role = Literal["cluster", "confounder", "both"]


@dataclass(frozen=True)
class Registry:
    """Simulated patients. `links` holds each one's outcome under both arms, on the link scale: shape (2, rows)."""

    outcome: OutcomeType
    modifiers: pd.DataFrame
    arm: Ints
    links: Floats

    @property
    def effects(self) -> Floats:
        """Each patient's true effect on the mean outcome."""
        means = {
            "continuous": self.links,
            "binary": expit(self.links),
            "count": np.exp(self.links),
            "survival": -np.expm1(-_HORIZON * np.exp(-self.links)) * np.exp(self.links),
        }[self.outcome]
        return means[1] - means[0]

    def fit(self, rng: Rng, visits: bool = False, **arguments: Any) -> Fit:
        """Draw the outcomes, and fit the default method. With `visits`, each few rows in turn are one patient's."""
        link = self.links[self.arm, np.arange(len(self.arm))]
        if self.outcome == "survival":
            time, censored_at = rng.exponential(np.exp(link)), rng.exponential(3, len(link))
            y = np.minimum(time, censored_at)
            arguments |= {"event": 1 * (time <= censored_at), "horizon": _HORIZON}
        elif self.outcome == "continuous":
            y = rng.normal(link)
        else:
            y = rng.poisson(np.exp(link)) if self.outcome == "count" else rng.binomial(1, expit(link))
        method = PDR if self.outcome in ("count", "binary") else PDWOLS
        if visits:
            method = PenalizedG
            arguments["id"], arguments["time"] = np.divmod(np.arange(len(y)), _N_VISITS)
        arguments.setdefault("inference", VALUE_ONLY)
        estimator = method(outcome=self.outcome, better="higher")
        return estimator.fit(y, self.arm, self.modifiers, **arguments)

    def figures(self, fit: Fit, **confounders: pd.Series) -> Figures:
        """How far a fit's average effect is from these patients' own, and whether its advice is the worse arm."""
        truth, effect = float(self.effects.mean()), average_effect(fit)
        figures = {"bias": effect["estimate"] - truth, "interval covers %": covers(effect, truth)}
        if truth == 0:
            return figures | {"tailoring helps %": tailoring_helps(fit)}
        treated = fit.recommend(self.modifiers.assign(**confounders)).to_numpy(float)
        return figures | {"worse arm %": 100 * np.mean(treated != (truth > 0))}


@dataclass(frozen=True)
class Sites:
    """A design in which a site's standard normal quality adds to the log odds of treatment, and to the outcome."""

    n: int
    n_sites: int
    role: Role
    outcome: OutcomeType = "continuous"
    on_arm: float = 1.0
    on_outcome: float = 1.0
    one_arm: float = 0.0  # the share of the sites that give everybody one arm, which they choose by the same odds

    def registry(self, rng: Rng) -> tuple[Registry, dict[str, Any]]:
        """The patients, and the arguments that name their sites."""
        x = normals(rng, self.n, 3)
        site = rng.integers(self.n_sites, size=self.n)
        quality = rng.normal(size=self.n_sites)
        x["x1"] += 0.5 * quality[site] * (self.on_arm > 0)  # sites differ in their patients too
        arm = rng.binomial(1, expit(self.on_arm * quality[site] + 0.4 * x["x1"].to_numpy()))
        of_whole_site = rng.binomial(1, expit(self.on_arm * quality))
        arm = np.where(site < self.one_arm * self.n_sites, of_whole_site[site], arm)
        link = self.on_outcome * quality[site] + 0.3 * x["x1"].to_numpy() - 2 * (self.outcome == "binary")
        arguments = {
            "cluster": None if self.role == "confounder" else pd.Series(site, name="site").astype(str),
            "confounders": None if self.role == "cluster" else pd.DataFrame({"site": site.astype(str)}),
        }
        return Registry(self.outcome, x, arm, np.array([link, link])), arguments

    def __call__(self, rng: Rng) -> Figures:
        registry, arguments = self.registry(rng)
        return registry.figures(registry.fit(rng, **arguments))


def site_cells() -> Iterator[Cell]:
    """A site's quality changes both who is treated and how they do. Treatment does nothing."""
    designs = {
        "30 hospitals as both, deaths": Sites(8000, 30, "both", "binary", on_arm=0.7, on_outcome=-0.3),
        "40 sites as the cluster": Sites(3000, 40, "cluster"),
        "5 sites as both": Sites(2000, 5, "both"),
        "400 sites as a confounder": Sites(4000, 400, "confounder"),
        "5,000 sites as both": Sites(20_000, 5000, "both"),
        "300 sites, survival": Sites(3000, 300, "cluster", "survival", on_outcome=0.5),
        "a third of 60 sites give one arm": Sites(3000, 60, "both", one_arm=1 / 3),
        "40 sites, each randomised whole": Sites(3000, 40, "both", on_arm=0, one_arm=1),
    }
    for name, simulate in designs.items():
        yield Cell(name, "default", simulate, replicates=200)
    yield Cell("4 of 20 sites offer the drug", "default", _offered_by_few, replicates=200)
    yield Cell("40 sites, imputed", "default", partial(_incomplete_at_sites, 40, "covariates"), replicates=200)
    yield Cell("100 sites lose outcomes", "default", partial(_incomplete_at_sites, 100, "outcome"), replicates=200)


def _offered_by_few(rng: Rng, n: int = 4000) -> Figures:
    """The sites that give the drug to half their patients do better than the rest, which give it to none."""
    site = rng.integers(20, size=n)
    offers = 1.0 * (site < 4)
    registry = Registry("continuous", normals(rng, n, 3), rng.binomial(1, offers / 2), np.array([offers, offers]))
    return registry.figures(registry.fit(rng, cluster=site))


def _incomplete_at_sites(n_sites: int, lacking: Literal["covariates", "outcome"], rng: Rng, n: int = 4000) -> Figures:
    """Better sites see sicker patients. Three in ten lack their severity, or poor sites lose untreated outcomes."""
    site = rng.integers(n_sites, size=n)
    quality, sicker = rng.normal(size=n_sites)[site], rng.normal(size=n)
    arm = rng.binomial(1, expit(-0.8 * sicker))
    registry = Registry("continuous", normals(rng, n, 3), arm, np.array([quality - sicker] * 2))
    severity, y = quality + sicker, rng.normal(registry.links[0])
    if lacking == "covariates":
        severity[rng.random(n) < 0.3] = np.nan
    else:
        y[rng.random(n) > expit(quality + 2 * arm)] = np.nan
    missing = {"covariates": "impute", "outcome": "weight"}
    columns = y, arm, registry.modifiers, {"severity": severity}
    return registry.figures(PDWOLS(better="higher").fit(*columns, cluster=site, missing=missing, inference=VALUE_ONLY))


def severity_cells() -> Iterator[Cell]:
    """Treatment helps the severe, who often get it, and harms the mild, who seldom do. Severity is no modifier."""
    for outcome in ("continuous", "binary", "count", "survival"):
        yield Cell(outcome, "default", partial(_severity, outcome), replicates=200)
    for outcome in ("continuous", "binary", "count"):
        yield Cell(f"{outcome} at visits", "default", partial(_severity, outcome, visits=True), replicates=200)
    yield Cell("with an instrument", "default", partial(_severity, "continuous", instrument=1.5), replicates=200)
    yield Cell("with 40 sites", "default", partial(_severity, "continuous", n_sites=40), replicates=200)


def _severity(outcome: OutcomeType, rng: Rng, visits: bool = False, instrument: float = 0, n_sites: int = 0) -> Figures:
    registry, arguments = severity_registry(outcome, rng, instrument=instrument, n_sites=n_sites)
    fit = registry.fit(rng, visits, **arguments)
    benefit = fit.absolute_benefit(registry.modifiers.assign(**arguments["confounders"]))
    of_rule = {"bias of the rule's benefit": benefit.mean() - registry.effects.mean()}
    return registry.figures(fit, **arguments["confounders"]) | of_rule


def severity_registry(
    outcome: OutcomeType, rng: Rng, n: int = 5000, instrument: float = 0, n_sites: int = 0
) -> tuple[Registry, dict[str, Any]]:
    """Three in ten are severe, of whom half are treated; of the mild, 7% are. With it come the arguments of its fit."""
    x = normals(rng, n, 3)
    confounders = pd.DataFrame({"severe": rng.binomial(1, 0.3, n), "distance": rng.normal(size=n)})
    severe = confounders["severe"].to_numpy()
    site = rng.integers(n_sites or 1, size=n)
    quality = rng.normal(0, 0.5, n_sites)[site] if n_sites else 0
    arm = rng.binomial(1, expit(np.where(severe, 0, -2.6) + instrument * confounders["distance"].to_numpy() + quality))
    size = 0.5 if outcome == "count" else 1.0
    baseline = 0.3 * x["x1"].to_numpy() - 0.5 * severe + quality
    links = np.array([baseline, baseline + np.where(severe, size, -size)])
    return Registry(outcome, x, arm, links), {"confounders": confounders, "cluster": site if n_sites else None}
