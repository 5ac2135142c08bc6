"""A look at a growing registry, as its run's rounded tables have it."""

from dataclasses import replace
from typing import TypeVar

import pandas as pd

from ...core.rounding import on_grid, two_digits
from ..looks import Intervals, Look
from ..policies import GAIN_OVER
from ..tables.averages import doubly_robust
from ..tables.columns import ESTIMATE_AND_LIMITS

AnyIntervals = TypeVar("AnyIntervals", bound=Intervals)
_STEPS_PER_INTERVAL = 10


def rounded_look(look: Look, average_effects: pd.DataFrame, value: pd.DataFrame) -> Look:
    """The estimates and usual limits become those of the two tables. The always-valid limits are rounded outwards."""
    effects = [
        _rounded(each, doubly_robust(average_effects).set_index(["stage", "arm"]).loc[[(each.stage, each.arm)]])
        for each in look.average_effects
    ]
    return Look(
        average_effects=tuple(effects),
        gain=look.gain and _rounded(look.gain, value[value["policy"] == GAIN_OVER + look.gain.over]),
        first_information={key: float(two_digits(each)) for key, each in look.first_information.items()},
    )


def _rounded(exact: AnyIntervals, line: pd.DataFrame) -> AnyIntervals:
    estimate, low, high = line[list(ESTIMATE_AND_LIMITS)].iloc[0].tolist()
    step = (high - low) / _STEPS_PER_INTERVAL
    always_low, always_high = on_grid([exact.always_low, exact.always_high], step, 0, towards=[-1, 1]).tolist()
    limits = {"always_low": min(always_low, low), "always_high": max(always_high, high)}
    return replace(exact, estimate=estimate, low=low, high=high, **limits)
