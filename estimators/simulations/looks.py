"""Thirty-six monthly looks at a growing registry. The designs are ours, and each look is a fit with the defaults.

Three covariates are standard normal. The first two change both the choice of arm and the outcome.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from ..api.estimators import PDR, PDWOLS
from ..api.fit import Fit
from ..core.arrays import Floats, Ints
from ..results.looks import Look, take_look
from .parts import VALUE_ONLY, Rng, normals
from .study import Cell, Figures

_LOOKS = 36
_AT_FIRST = 300  # patients
_EACH_MONTH = 60
_PATIENTS = _AT_FIRST + _EACH_MONTH * (_LOOKS - 1)
_LEVEL = 0.95
_HORIZON = 12  # months

Registry = Callable[[int], Fit]  # the fit at a look, counted from 0


def cells() -> Iterator[Cell]:
    """With no effect every finding is false, as every rule's true gain is then zero. With one, it is the power."""
    yield Cell("no effect", "pdwols", partial(_watch, partial(_continuous, 0.0, 0.0)), replicates=400)
    yield Cell("an effect that varies", "pdwols", partial(_watch, partial(_continuous, 0.15, 0.4)), replicates=40)
    yield Cell("no effect on deaths", "pdr", partial(_watch, _binary), replicates=20)
    yield Cell("no effect on survival", "pdwols", partial(_watch, _survival), replicates=20)


def _patients(rng: Rng) -> tuple[pd.DataFrame, Ints, Floats]:
    """Their covariates, their arms and their prognosis."""
    x = normals(rng, _PATIENTS, 3)
    x1, x2, _ = x.to_numpy().T
    return x, rng.binomial(1, expit(0.5 * x1 - 0.5 * x2)), 0.5 * x1 + 0.3 * x2


def _entered_by(look: int) -> slice:
    return slice(_AT_FIRST + _EACH_MONTH * look)


def _continuous(average: float, slope: float, rng: Rng) -> Registry:
    x, a, prognosis = _patients(rng)
    y = prognosis + a * (average + slope * x["x1"].to_numpy()) + rng.normal(size=_PATIENTS)

    def fit(look: int) -> Fit:
        rows = _entered_by(look)
        return PDWOLS(better="higher").fit(y[rows], a[rows], x[rows], inference=VALUE_ONLY)

    return fit


def _binary(rng: Rng) -> Registry:
    """About one in five dies."""
    x, a, prognosis = _patients(rng)
    y = rng.binomial(1, expit(prognosis - 1.5))

    def fit(look: int) -> Fit:
        rows = _entered_by(look)
        return PDR(outcome="binary", better="lower").fit(y[rows], a[rows], x[rows], inference=VALUE_ONLY)

    return fit


def _survival(rng: Rng) -> Registry:
    """Each look adds patients, and a month's follow-up of the earlier ones. The first entered over two years."""
    x, a, prognosis = _patients(rng)
    to_event = rng.exponential(2 * _HORIZON * np.exp(-prognosis))
    months = np.arange(_PATIENTS - _AT_FIRST) // _EACH_MONTH + rng.random(_PATIENTS - _AT_FIRST)
    entry = np.r_[-2 * _HORIZON * rng.random(_AT_FIRST), months]
    estimator = PDWOLS(outcome="survival", better="higher")

    def fit(look: int) -> Fit:
        rows = _entered_by(look)
        followed = look - entry[rows]
        time, event = np.minimum(to_event[rows], followed), to_event[rows] <= followed
        return estimator.fit(time, a[rows], x[rows], event=event, horizon=_HORIZON, inference=VALUE_ONLY)

    return fit


def _watch(draw: Callable[[Rng], Registry], rng: Rng) -> Figures:
    """Whether each interval ever excludes zero, over one registry's looks."""
    registry = draw(rng)
    looks: list[Look] = []
    for number in range(_LOOKS):
        fit = registry(number)
        first_information = looks[-1].first_information if looks else {}
        looks.append(take_look(fit.rule, fit.average_effects, fit.value, _LEVEL, first_information))
    effects = [effect for look in looks for effect in look.average_effects]
    gains = [look.gain for look in looks if look.gain]
    return {
        "average, usual %": 100.0 * any(effect.excludes_zero for effect in effects),
        "average, always-valid %": 100.0 * any(effect.always_excludes_zero for effect in effects),
        "gain, usual %": 100.0 * any(gain.excludes_zero for gain in gains),
        "gain, always-valid %": 100.0 * any(gain.always_excludes_zero for gain in gains),
        "gain above 0, usual %": 100.0 * any(gain.low > 0 for gain in gains),
        "gain above 0, always-valid %": 100.0 * any(gain.always_low > 0 for gain in gains),
    }
