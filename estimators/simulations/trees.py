"""Are a tree's held-out effects honest? Confounded designs of our own, with 1,500 patients and six covariates."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from ..api.estimators import PolicyTree
from ..core.arrays import Floats
from .study import Cell, Figures

_N_PATIENTS = 1500
_N_NEW_PATIENTS = 20_000

Effect = Callable[[Floats], Floats]  # of the covariates
_EFFECTS: dict[str, Effect] = {
    "no effect": lambda x: np.zeros(len(x)),
    "a weak step": lambda x: 0.2 * np.sign(x[:, 0]),
    "two slopes": lambda x: 0.3 * x[:, 0] + 0.2 * x[:, 1],
    "a true tree": lambda x: np.where((x[:, 0] > 0) & (x[:, 1] > -0.5), 0.6, -0.4),
}


def cells() -> Iterator[Cell]:
    """A tree of depth 2, and one whose depth is cross-validated, on each design."""
    for name, effect in _EFFECTS.items():
        for method, depth in {"depth 2": 2, "default": None}.items():
            yield Cell(name, method, partial(_simulate, effect, depth), replicates=150)


def _simulate(effect: Effect, depth: int | None, rng: np.random.Generator) -> Figures:
    """Each figure is a mean over one tree's leaves. A bias is positive if it flatters the leaf's choice."""
    x = rng.normal(size=(_N_PATIENTS, 6))
    a = rng.binomial(1, expit(0.5 * x[:, 0]))
    y = x[:, 0] + x[:, 2] + a * effect(x) + rng.normal(size=_N_PATIENTS)
    fit = PolicyTree(better="higher", depth=depth).fit(y, a, x, inference={"bootstrap": 0})
    leaves = fit.leaves
    if leaves.empty:
        return {"leaves": 1}

    new = rng.normal(size=(_N_NEW_PATIENTS, 6))
    patients = pd.DataFrame({"fitted": fit.effects(new)[1], "truth": effect(new)})
    patients["calculated"] = fit.absolute_benefit(new)
    leaves = leaves.join(patients.groupby("fitted").mean(), on="fitted")
    sign = np.sign(leaves["fitted"])
    held_out = leaves.dropna(subset="estimate")
    return {
        "leaves": len(leaves),
        "bias as fitted": (sign * (leaves["fitted"] - leaves["truth"])).mean(),
        "bias of absolute benefit": (sign * (leaves["calculated"] - leaves["truth"])).mean(),
        "bias held out": (sign * (leaves["estimate"] - leaves["truth"])).mean(),
        "has a held-out effect %": 100 * len(held_out) / len(leaves),
        "it covers %": 100 * held_out["truth"].between(held_out["low"], held_out["high"]).mean(),
    }
