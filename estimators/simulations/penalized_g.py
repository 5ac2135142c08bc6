"""The designs of Jaman et al. (2024), and others in which the default's squared baseline terms are of no use."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from ..api.estimators import PenalizedG
from .study import Cell, Figures

_HISTORY = ["L1", "L2", "L3", "L4", "L5", "L6", "alag"]  # `alag` is the previous treatment
_NOISE = [f"X{k + 1}" for k in range(10)]
_N_VARYING = 14  # the covariates that change between visits: L3 to L6, then the noise

# The blip's intercept, then its coefficient for each of the history.
STRONG = (1, -2.5, 1.5, 1.5, 1.5, 1.5, 0, 2)
WEAK = (1, -2, 1, 0.75, 0.9, 1.2, 0, 1.8)
TRUE_MODIFIERS = {"L1", "L2", "L3", "L4", "L5", "alag"}


@dataclass(frozen=True)
class VisitDesign:
    """Patients with a treatment and a continuous outcome at each of several visits."""

    effects: tuple[float, ...] = STRONG
    patients: int = 200
    visits: int = 6
    variance: float = 1  # of the errors
    rho: float = 0  # the correlation between neighbouring covariates
    bend: float = 1  # the coefficient of exp(L5), which a linear treatment-free model misses
    scenario: Literal[1, 2, 3, 4] = 1  # 2 and 3 model exp(L5); 2 and 4 have a constant propensity
    skewed: bool = False  # log-normal noise covariates

    def draw(self, rng: np.random.Generator) -> dict[str, Any]:
        """Draw one data set, as the arguments of `fit`."""
        data = self._draw_visits(rng)
        modifiers = data[[*_HISTORY, *_NOISE]]
        if self.scenario in (2, 3):
            modifiers = modifiers.assign(eL5=np.exp(data["L5"]))
        propensity_columns = [] if self.scenario in (2, 4) else _HISTORY
        return {
            "y": data["y"],
            "a": data["a"],
            "id": data["id"],
            "time": data["time"],
            "modifiers": modifiers,
            "propensity_terms": data[propensity_columns],
        }

    def _draw_visits(self, rng: np.random.Generator) -> pd.DataFrame:
        """One row per visit: everybody's first visit, then everybody's second, and so on."""
        n = self.patients
        distance = np.abs(np.subtract.outer(np.arange(_N_VARYING), np.arange(_N_VARYING)))
        correlation_root = np.linalg.cholesky(self.rho**distance)
        l1 = rng.binomial(1, 0.5, n)
        l2 = rng.normal(size=n)
        patient_error = rng.normal(size=n)

        varying = np.zeros((n, _N_VARYING))
        a = np.zeros(n)
        visits = []
        for visit in range(self.visits):
            history_means = 0.3 * varying[:, :4] + 0.3 * a[:, None]
            noise_means = 0.5 * varying[:, 4:]
            innovations = rng.normal(size=(n, _N_VARYING)) @ correlation_root.T
            varying = np.hstack([history_means, noise_means]) + innovations
            history = np.column_stack([l1, l2, varying[:, :4], a])
            noise = np.exp(varying[:, 4:]) if self.skewed else varying[:, 4:]

            a = rng.binomial(1, expit(history @ [1, 1, 1, 1, 1, 1, -0.8]))

            # A patient's errors are exchangeable, with correlation 0.8.
            unit_error = np.sqrt(0.8) * patient_error + np.sqrt(0.2) * rng.normal(size=n)
            error = np.sqrt(self.variance) * unit_error
            l5 = history[:, _HISTORY.index("L5")]
            baseline = 1 + history @ [-1, 1, 1, 1, 1, 1, 1] + self.bend * np.exp(l5)
            blip = self.effects[0] + history @ self.effects[1:]
            y = baseline + error + a * blip
            visits.append(np.column_stack([np.arange(n), np.full(n, visit), a, y, history, noise]))
        return pd.DataFrame(np.vstack(visits), columns=["id", "time", "a", "y", *_HISTORY, *_NOISE])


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
_OUR_METHODS = {"default": {}, "linear baseline": {"baseline": "linear"}}
_ALL_METHODS = _OUR_METHODS | {"paper": {"variant": "paper"}}


def cells() -> Iterator[Cell]:
    """Our two forms on every design, and the paper's form on the paper's designs."""
    for name, (design, exact_rate) in _PUBLISHED.items():
        for method, options in _ALL_METHODS.items():
            yield Cell(name, method, _simulation(design, options), {"exact %": exact_rate})
    for name, design in _OTHERS.items():
        for method, options in _OUR_METHODS.items():
            yield Cell(name, method, _simulation(design, options))


def _simulation(design: VisitDesign, options: dict[str, str]) -> partial[Figures]:
    estimator = PenalizedG(better="higher").model_copy(update=options)
    return partial(_simulate, design, estimator)


def _simulate(design: VisitDesign, estimator: PenalizedG, rng: np.random.Generator) -> Figures:
    """Fit one data set, and measure its selection and the bias of L5 in the model with every term."""
    fit = estimator.fit(**design.draw(rng))
    selected = set(fit.selected)
    estimates = fit.coefficients.set_index("term")["full_estimate"]
    true_l5 = design.effects[1 + _HISTORY.index("L5")]
    return {
        "exact %": 100 * (selected == TRUE_MODIFIERS),
        "missed %": 100 * bool(TRUE_MODIFIERS - selected),
        "bias of L5": float(estimates["L5"]) - true_l5,
    }
