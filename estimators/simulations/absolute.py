"""Decisions on the absolute scale. The designs are ours: trials with five standard normal covariates."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from ..api.estimators import PDR, PDWOLS
from ..core.arrays import Floats
from .parts import VALUE_ONLY, Rng, covers, normals, tailoring_helps
from .study import Cell, Figures

_NEW_PATIENTS = 50_000
_CAPACITY = 0.3


def cells() -> Iterator[Cell]:
    """Limited places, a cost, and benefit by baseline risk."""
    yield Cell("capacity, one odds ratio", "pdr", partial(_capacity, 0.0), replicates=200)
    yield Cell("capacity, weaker at high risk", "pdr", partial(_capacity, 0.3), replicates=200)
    yield Cell("cut-off", "pdwols", _cut_off, replicates=200)
    yield Cell("risk quarters, confounded", "pdr", _risk_quarters)


def _risks(x: pd.DataFrame, slope: float) -> Floats:
    """The risk of death without the drug, and with it."""
    baseline = -1.8 + 1.3 * x["x1"].to_numpy()
    return expit([baseline, baseline - 0.7 + slope * x["x1"].to_numpy()])


def _deaths(rng: Rng, risks: Floats, a: np.ndarray) -> np.ndarray:
    return rng.binomial(1, np.where(a, risks[1], risks[0]))


def _capacity(slope: float, rng: Rng, n: int = 10_000) -> Figures:
    """Gains are deaths avoided per 100 patients."""
    x, a = normals(rng, n, 5), rng.integers(2, size=n)
    fit = PDR(outcome="binary", better="lower", capacity=_CAPACITY).fit(_deaths(rng, _risks(x, slope), a), a, x)
    new = normals(rng, _NEW_PATIENTS, 5)
    benefit = -100 * np.diff(_risks(new, slope), axis=0)[0]
    best = np.mean(benefit * (benefit > np.quantile(benefit, 1 - _CAPACITY)))
    gain = np.mean(benefit * fit.recommend(new).to_numpy(float))
    return {"best gain": best, "true gain": gain, "kept %": 100 * gain / best}


def _cut_off(rng: Rng, n: int = 5000) -> Figures:
    """The effect is 1 + x1 / 2, and treatment costs 1."""
    x, a = normals(rng, n, 5), rng.integers(2, size=n)
    y = a * (1 + 0.5 * x["x1"]) + rng.normal(size=n)
    fit = PDWOLS(better="higher", cutoff=1).fit(y, a, x, inference=VALUE_ONLY)
    new = normals(rng, _NEW_PATIENTS, 5)
    best, gain = 0.5 / np.sqrt(2 * np.pi), np.mean(0.5 * new["x1"] * fit.recommend(new).to_numpy(float))
    assert fit.verdict.gain is not None
    return {
        "best gain": best,
        "true gain": gain,
        "kept %": 100 * gain / best,
        "estimated gain": fit.verdict.gain.estimate,
        "tailoring helps %": tailoring_helps(fit),
    }


def _risk_quarters(rng: Rng, n: int = 5000) -> Figures:
    """A quarter's truth is the mean benefit in that quarter of new patients, as the final model ranks them."""
    x = normals(rng, n, 5)
    a = rng.binomial(1, expit(0.5 * x["x1"] - 0.5 * x["x2"]))
    fit = PDR(outcome="binary", better="lower").fit(_deaths(rng, _risks(x, 0), a), a, x, inference=VALUE_ONLY)
    new = normals(rng, _NEW_PATIENTS, 5)
    benefit = pd.Series(-np.diff(_risks(new, 0), axis=0)[0])
    truths = benefit.groupby(pd.qcut(fit.expected(new)[0], 4), observed=True).mean()
    lines = zip(fit.risk_groups.iterrows(), truths, strict=True)
    figures = {f"quarter {line['quarter']} covers %": covers(line, truth) for (_, line), truth in lines}
    patients = fit.predict(new[:1000])
    inside = (patients["absolute_low"] <= benefit[:1000]) & (benefit[:1000] <= patients["absolute_high"])
    return figures | {"a patient's covers %": 100 * inside.mean()}
