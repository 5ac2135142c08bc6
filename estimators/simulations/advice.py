"""Advice must be earned: arms that some patients never received, and arms that few received.

The designs are ours, and every fit takes the defaults. There are three standard normal modifiers, the noise is
standard normal, and higher outcomes are better.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from ..api.estimator import Estimator
from ..api.estimators import PDWOLS, PolicyTree, RLearner
from ..core.arrays import Flags, Floats
from .parts import VALUE_ONLY, Rng, covers, normals, tailoring_helps
from .study import Cell, Figures

_NEW_PATIENTS = 20_000
_CLEAR = 0.1  # a difference between two arms, in standard deviations of the noise
_METHODS = {"pdwols": PDWOLS, "policy_tree": PolicyTree, "r_learner": RLearner}


class Patients(NamedTuple):
    """Simulated patients. The arrays have shape (arms, rows)."""

    modifiers: pd.DataFrame
    confounders: pd.DataFrame | None
    propensity: Floats
    effects: Floats


Design = Callable[[Rng, int], Patients]


def cells() -> Iterator[Cell]:
    """Each design with the default method, and the first of each kind with two flexible ones too."""
    never_used: dict[str, Design] = {
        "an arm never used": partial(_kidneys, 0.0, True),
        "almost never used, by a confounder": partial(_kidneys, 0.01, False),
        "the reference never used": _always_treated,
        "never used in a box": _box,
        "a strong instrument": _instrument,
    }
    rare: dict[str, Design] = {
        "a rare third arm": partial(_third_arm, lambda x: -0.15),
        "a rare third arm, better for all": partial(_third_arm, lambda x: 1.0),
        "a rare third arm, better for some": partial(_third_arm, lambda x: np.where(x["x2"] > 0, 1.5, -1.5)),
        "a rare drug": partial(_two_arms, 0.01, -0.15),
        "a rare reference": partial(_two_arms, 0.99, 0.15),
        "a rare drug, better for all": partial(_two_arms, 0.01, 0.8),
    }
    for designs, n in (never_used, 8000), (rare, 4000):
        for number, (name, design) in enumerate(designs.items()):
            for method in ["pdwols"] if number else _METHODS:
                simulate = partial(_figures, _METHODS[method](better="higher"), design, n)
                yield Cell(name, method, simulate, replicates=200 if method == "pdwols" else 50)


# An arm never used


def _treated_by(x: pd.DataFrame, w: pd.DataFrame | None, chance: Floats, effect: Floats | pd.Series) -> Patients:
    return Patients(x, w, np.array([1 - chance, chance]), np.array([np.zeros(len(x)), effect]))


def _kidneys(leak: float, is_modifier: bool, rng: Rng, n: int) -> Patients:
    """Under an eGFR of 30 the drug is withheld, as it harms there. Elsewhere its benefit rises as the eGFR falls."""
    x, egfr = normals(rng, n, 3), rng.normal(61, 20, n)
    effect = np.where(egfr < 30, -1, (70 - egfr) / 40 if is_modifier else 0.3 + 0.5 * x["x1"])
    chance = np.where(egfr < 30, leak, 0.5)
    if is_modifier:
        return _treated_by(x.assign(egfr=egfr), None, chance, effect)
    return _treated_by(x, pd.DataFrame({"egfr": egfr}), chance, effect)


def _always_treated(rng: Rng, n: int) -> Patients:
    """Everybody in shock gets the drug, and needs it."""
    x, state = normals(rng, n, 3), rng.choice(["stable", "unwell", "shock"], n, p=[0.6, 0.3, 0.1])
    in_shock = state == "shock"
    effect = np.where(in_shock, 1, 0.5 * x["x1"] - 0.2)
    return _treated_by(x, pd.DataFrame({"state": state}), np.where(in_shock, 1, 0.4), effect)


def _box(rng: Rng, n: int) -> Patients:
    """The drug is withheld from those who are high in two modifiers at once, whom it harms."""
    x = normals(rng, n, 3)
    in_box = (x["x1"] > 0.5) & (x["x2"] > 0.5)
    return _treated_by(x, None, np.where(in_box, 0, 0.5), np.where(in_box, -1, 0.5 * x["x1"]))


def _instrument(rng: Rng, n: int) -> Patients:
    """Each arm fades out along a column that does not change the effect. Here caution can only cost gain."""
    x, w = normals(rng, n, 3), rng.normal(size=n)
    return _treated_by(x, pd.DataFrame({"w": w}), expit(2.5 * w), 0.5 * x["x1"])


# A rare arm


def _third_arm(effect: Callable[[pd.DataFrame], Floats | float], rng: Rng, n: int) -> Patients:
    """Arm 1's effect is 0.3 x1, and arm 2 is given to 1%."""
    x = normals(rng, n, 3)
    effects = np.array([np.zeros(n), 0.3 * x["x1"], np.zeros(n) + effect(x)])
    return Patients(x, None, np.tile([[0.495], [0.495], [0.01]], n), effects)


def _two_arms(share: float, effect: float, rng: Rng, n: int) -> Patients:
    return _treated_by(normals(rng, n, 3), None, np.full(n, share), np.full(n, effect))


# What is measured


def _figures(estimator: Estimator, design: Design, n: int, rng: Rng) -> Figures:
    """`Worse arm` counts patients whose advice is clearly worse than their best arm."""
    x, w, propensity, effects = design(rng, n)
    arm = (rng.random(n) > propensity.cumsum(axis=0)[:-1]).sum(axis=0)
    y = 0.5 * x["x1"] + effects[arm, np.arange(n)] + rng.normal(size=n)
    fit = estimator.fit(y, arm, x, w, reference=0, inference=VALUE_ONLY)

    x, w, propensity, effects = design(rng, _NEW_PATIENTS)
    advised = fit.recommend(pd.concat([x, w], axis=1)).to_numpy(int), np.arange(_NEW_PATIENTS)
    best, untailored = effects.max(axis=0), effects.mean(axis=1).max()
    is_worse: Flags = effects[advised] < best - _CLEAR
    figures = {
        "worse arm %": 100 * is_worse.mean(),
        "value's interval covers %": covers(fit.value.iloc[0], effects[advised].mean()),
        "tailoring helps %": tailoring_helps(fit),
    }
    if (possible := best.mean() - untailored) > _CLEAR / 10:
        figures["gain kept %"] = 100 * (effects[advised].mean() - untailored) / possible
    if (is_lacking := propensity.min(axis=0) <= 0.03 * propensity.mean(axis=1).min()).any():
        figures["worse arm where one is lacking %"] = 100 * is_worse[is_lacking].mean()
    return figures
