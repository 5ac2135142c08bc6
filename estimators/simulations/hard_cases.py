"""What registries are like, and simple analyses get wrong. The designs are ours, and every fit takes the defaults.

Unless a design says otherwise, covariates and noise are standard normal, and the arm is a fair coin.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from ..api.estimators import PDR, PDWOLS, PenalizedG
from ..api.fit import Fit
from ..api.inputs import Stage
from ..core.arrays import Floats
from .parts import VALUE_ONLY, Rng, average_effect, covers, global_test_rejects, normals, tailoring_helps
from .study import Cell, Figures

_NEW_PATIENTS = 20_000
_PDWOLS = PDWOLS(better="higher")

Patients = Callable[[Rng, int], tuple[pd.DataFrame, Floats]]  # draws covariates, with each patient's true effect


def confounding_cells() -> Iterator[Cell]:
    """No effect at all, under confounding or noise that misleads a simple analysis."""
    yield Cell("threshold", "pdwols", partial(_threshold, 5000, 2.0, 0.3), replicates=200)
    yield Cell("mild threshold", "pdwols", partial(_threshold, 20_000, 1.4, 0.2), replicates=100)
    yield Cell("hospitals", "pdwols", _hospitals)
    yield Cell("overdispersion", "pdr", _overdispersion)
    yield Cell("half imputed", "pdwols", _half_imputed)


def selection_cells() -> Iterator[Cell]:
    """Weak modifiers, and how much of the best rule's gain is kept."""
    designs = {"category": _category, "one modifier": _one_modifier, "five correlated": _five_correlated}
    for name, patients in designs.items():
        yield Cell(name, "pdwols", partial(_gain_kept, patients))
    yield Cell("moderate gain", "pdwols", _moderate_gain, replicates=500)


def follow_up_cells() -> Iterator[Cell]:
    """Patients who drop out, remit or die, and treatment that lingers."""
    yield Cell("dropout between stages", "pdwols", _dropout, replicates=200)
    yield Cell("remitters and dropouts", "pdwols", _remitters, replicates=200)
    yield Cell("fatal admissions", "pdr", _fatal_admissions, replicates=200)
    yield Cell("carry-over", "penalized_g", partial(_carry_over, -0.6), replicates=200)
    yield Cell("no carry-over", "penalized_g", partial(_carry_over, 0.0), replicates=200)


# No effect


def _false_findings(fit: Fit) -> Figures:
    return {
        "tailoring helps %": tailoring_helps(fit),
        "average effect significant %": 100 - covers(average_effect(fit), 0),
        "global test rejects %": global_test_rejects(fit),
    }


def _threshold(n: int, jump: float, bend: float, rng: Rng) -> Figures:
    """Doctors treat above a threshold, and the outcome bends."""
    x = normals(rng, n, 4)
    a = rng.binomial(1, expit(jump * ((x["x1"] > 0) - 0.5)))
    y = 0.5 * x["x1"] + bend * x["x1"] ** 2 + rng.normal(size=n)
    return _false_findings(_PDWOLS.fit(y, a, x, inference=VALUE_ONLY))


def _hospitals(rng: Rng, n: int = 2000, n_hospitals: int = 40) -> Figures:
    """Hospitals of very unequal size, each with its own habits and its own results."""
    size = rng.lognormal(sigma=1.2, size=n_hospitals)
    hospital = rng.choice(n_hospitals, n, p=size / size.sum())
    x = normals(rng, n, 5)
    a = rng.binomial(1, expit(rng.normal(0, 1.5, n_hospitals)[hospital]))
    y = rng.normal(0, 0.5, n_hospitals)[hospital] + rng.normal(size=n)
    return _false_findings(_PDWOLS.fit(y, a, x, cluster=hospital, inference=VALUE_ONLY))


def _overdispersion(rng: Rng, n: int = 2000) -> Figures:
    """A few patients have most of the events, and ten flags are rare."""
    x = normals(rng, n, 5).assign(**{f"flag{k + 1}": rng.binomial(1, 0.07, n) for k in range(10)})
    y = rng.poisson(rng.gamma(0.3, 1 / 0.3, n))
    return _false_findings(
        PDR(outcome="count", better="lower").fit(y, rng.integers(2, size=n), x, inference=VALUE_ONLY)
    )


def _half_imputed(rng: Rng, n: int = 600) -> Figures:
    """Half of every covariate is missing."""
    x = normals(rng, n, 8)
    y = 0.5 * x["x1"] + rng.normal(size=n)
    x = x.mask(rng.random(x.shape) < 0.5)
    a = rng.integers(2, size=n)
    return _false_findings(_PDWOLS.fit(y, a, x, missing={"covariates": "impute"}, inference=VALUE_ONLY))


# Selection


def _category(rng: Rng, n: int) -> tuple[pd.DataFrame, Floats]:
    """Of twelve sites, only the commonest is harmed. It is the reference, so no one level stands out."""
    site = rng.choice(12, n, p=[0.23, *[0.07] * 11])
    return normals(rng, n, 5).assign(site=np.char.add("site ", site.astype(str))), np.where(site == 0, -0.25, 0.25)


def _one_modifier(rng: Rng, n: int) -> tuple[pd.DataFrame, Floats]:
    x = normals(rng, n, 5)
    return x, 0.13 * x["x1"].to_numpy()


def _five_correlated(rng: Rng, n: int) -> tuple[pd.DataFrame, Floats]:
    x = 0.8 * normals(rng, n, 5) + 0.6 * rng.normal(size=(n, 1))
    return x, 0.05 * x.sum(axis=1).to_numpy()


def _moderate(rng: Rng, n: int) -> tuple[pd.DataFrame, Floats]:
    x = normals(rng, n, 8)
    return x, 0.1 + 0.25 * x["x1"].to_numpy()


def _trial(patients: Patients, n: int, rng: Rng, inference: dict[str, int] | None = None) -> tuple[Fit, float, float]:
    """A fit, its rule's true gain over the best single arm, and the best rule's."""
    x, effect = patients(rng, n)
    a = rng.integers(2, size=n)
    fit = _PDWOLS.fit(0.5 * x["x1"] + a * effect + rng.normal(size=n), a, x, inference=inference)
    new, effect = patients(rng, _NEW_PATIENTS)
    treated = fit.recommend(new).to_numpy(float)
    untailored = max(effect.mean(), 0)
    return fit, (treated * effect).mean() - untailored, np.maximum(effect, 0).mean() - untailored


def _gain_kept(patients: Patients, rng: Rng) -> Figures:
    fit, gain, best = _trial(patients, 3000, rng)
    return {"gain kept %": 100 * gain / best, "terms": len(fit.rule.stages[0].encoding.columns)}


def _moderate_gain(rng: Rng) -> Figures:
    fit, gain, best = _trial(_moderate, 2000, rng, VALUE_ONLY)
    interval = fit.verdict.gain
    assert interval is not None
    return {
        "gain kept %": 100 * gain / best,
        "terms": len(fit.rule.stages[0].encoding.columns),
        "gain's interval covers %": covers(interval, gain),
    }


# Follow-up


def _two_stages(x: pd.DataFrame, z: Floats, arms: np.ndarray, y: Floats, reached: np.ndarray) -> Fit:
    history = x.assign(z=z, a1=arms[0])
    stages = [Stage(arms[0], modifiers=x), Stage(arms[1], modifiers=history, reached=reached.astype(int))]
    return _PDWOLS.fit_stages(y, stages, missing={"outcome": "weight"}, inference=VALUE_ONLY)


def _dropout(rng: Rng, n: int = 3000) -> Figures:
    """The first treatment does nothing, but those who do badly on it leave. Its true effect is 0."""
    x = normals(rng, n, 1)
    arms = rng.integers(2, size=(2, n))
    z = 0.5 * x["x1"].to_numpy() + rng.normal(size=n)
    lost = rng.random(n) < expit(-1.5 - 1.2 * arms[0] * z)
    y = np.where(lost, np.nan, z + 0.5 * arms[1] * z + rng.normal(size=n))
    effect = average_effect(_two_stages(x, z, arms, y, ~lost))
    return {"truth": 0, "estimate": effect["estimate"], "interval covers %": covers(effect, 0)}


def _remitters(rng: Rng, n: int = 3000) -> Figures:
    """Three in ten finish early and do well, and a quarter of the rest are lost. Every policy's true value is 0.6."""
    x = normals(rng, n, 1)
    remitted = rng.random(n) < 0.3
    lost = ~remitted & (rng.random(n) < 0.25)
    y = np.where(lost, np.nan, 2.0 * remitted + rng.normal(size=n))
    value = _two_stages(x, rng.normal(size=n), rng.integers(2, size=(2, n)), y, ~remitted & ~lost).value.iloc[0]
    return {"truth": 0.6, "estimate": value["estimate"], "interval covers %": covers(value, 0.6)}


def _fatal_admissions(rng: Rng, n: int = 3000, longest: float = 2.0) -> Figures:
    """Admissions come at the same rate in both arms, but are fatal less often on the drug. The true rate ratio is 1."""
    a = rng.integers(2, size=n)
    times = rng.exponential(size=(n, 30)).cumsum(axis=1)
    is_fatal = rng.random(times.shape) < np.where(a, 0.05, 0.2)[:, None]
    follow_up = np.minimum(np.where(is_fatal, times, np.inf).min(axis=1), longest)
    count = (times <= follow_up[:, None]).sum(axis=1)
    fit = PDR(outcome="count", better="lower").fit(
        count, a, normals(rng, n, 3), exposure=follow_up, inference=VALUE_ONLY
    )
    ratio = average_effect(fit, "ratio")
    return {"truth": 1, "estimate": ratio["estimate"], "interval covers %": covers(ratio, 1)}


def _carry_over(next_visit: float, rng: Rng, n: int = 300, n_visits: int = 5) -> Figures:
    """Treatment helps at its own visit, and changes the next by `next_visit`."""
    x = rng.normal(size=(n, n_visits))
    a = rng.binomial(1, expit(0.5 * x))
    y = 0.5 * x + a * (0.3 + 0.5 * x) + rng.normal(size=x.shape)
    y[:, 1:] += next_visit * a[:, :-1]
    patient, visit = np.divmod(np.arange(x.size), n_visits)
    fit = PenalizedG(better="higher").fit(y.ravel(), a.ravel(), {"x": x.ravel()}, id=patient, time=visit)
    return {"warned %": 100.0 * any(note.name == "carry_over" for note in fit.warnings)}
