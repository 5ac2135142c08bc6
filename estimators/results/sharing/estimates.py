"""Estimates and their intervals, on a grid."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Floats
from ...core.rounding import on_grid, step_in_errors, two_digits
from ...data.scores import Mean
from ..policies import PolicyValues, Rival
from ..results import Results
from .patients import StagePatients

_ERRORS_PER_INTERVAL = 4


class Grid:
    """The grid of some estimates, from their intervals and from how many patients each rests on.

    Rounding never takes a number onto or across `null`, so an interval excludes it just if it did before.
    """

    def __init__(self, low: ArrayLike, high: ArrayLike, patients: ArrayLike, of_ratios: ArrayLike = False) -> None:
        self._of_ratios = np.asarray(of_ratios)
        with np.errstate(divide="ignore", invalid="ignore"):
            widths = np.where(of_ratios, np.log(np.divide(high, low)), np.subtract(high, low))
        in_errors = step_in_errors(patients)
        self.steps = widths / _ERRORS_PER_INTERVAL * in_errors
        self._is_outwards = 1.0 * (in_errors > 1)  # or the interval could shrink to nothing

    def __call__(self, values: ArrayLike, limit: int = 0) -> Floats:
        """The values on this grid. `limit` is -1 for lower limits, and 1 for upper ones."""
        towards = limit * self._is_outwards
        ratios = on_grid(values, np.multiply(values, np.minimum(self.steps, 0.5)), 1, towards)
        ratios = np.where(ratios > 0, ratios, two_digits(values))
        return np.where(self._of_ratios, ratios, on_grid(values, self.steps, 0, towards))


def patients_behind(results: Results) -> int:
    """How many patients the main estimates rest on. If an arm's events are too few to be counted, it is one."""
    patients = StagePatients(results.design(0))
    return 1 if results.disclosure.small(patients.events).any() else patients.informative


def rounded_values(values: PolicyValues, patients: int) -> PolicyValues:
    """Every policy's value and gain."""

    def mean(exact: Mean) -> Mean:
        grid = Grid(exact.low, exact.high, patients)
        return Mean(*map(float, (grid(exact.estimate), grid(exact.low, -1), grid(exact.high, 1), two_digits(exact.se))))

    def rival(exact: Rival) -> Rival:
        return replace(exact, value=mean(exact.value), gain=mean(exact.gain))

    return replace(
        values,
        rule=mean(values.rule),
        observed=rival(values.observed),
        untailored=tuple(map(rival, values.untailored)),
    )
