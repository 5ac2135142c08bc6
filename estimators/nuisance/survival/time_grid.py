"""Time up to the horizon as about a hundred steps.

Each event is moved to the median time of the events in its short interval. Times of censoring and of entry stay
exact, so as many patients gain a little time at risk as lose it, and tied times keep their order.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...core.steps import Record
from ...numerics.risk_sets import RiskSets
from ...outcomes.kaplan_meier import Survival

_INTERVALS = 50  # of equal length, and as many again of equal numbers of events
_TIE = 1e-9  # a time that is this near a round one, relatively, counts as on it in any unit


def even_times(horizon: float) -> Floats:
    """Evenly spaced times from zero to the horizon. No interval spans one, so curves are exact there."""
    return np.linspace(0, horizon, _INTERVALS + 1)


def just_after(times: Floats) -> Floats:
    """These times, moved past any that differ from them by rounding alone."""
    return times * (1 + _TIE)


@dataclass(frozen=True)
class TimeGrid(Record):
    """The steps, and each patient's part in them. Before each step's events come its entries, then its censorings."""

    times: Floats  # of the steps; the last is the horizon
    start: Ints  # the first step at which a patient is at risk
    stop: Ints  # and the one after their last
    event: Flags  # at their last step
    competing: Flags

    @classmethod
    def of(cls, survival: Survival) -> Self:
        horizon = survival.horizon
        ended = survival.ended & survival.by_horizon
        ordered = np.sort(survival.time[ended])
        quantiles = ordered[np.arange(_INTERVALS) * len(ordered) // _INTERVALS]
        edges = np.unique([*np.minimum(just_after(even_times(horizon)), horizon), *quantiles])
        until = ordered.searchsorted(edges, "right")
        since = np.r_[0, until[:-1]]
        medians = ordered[np.maximum((since + until - 1) // 2, 0)]
        times = np.unique([*np.where(until > since, medians, edges), horizon])

        exact = survival.risk_sets(times)
        stop = np.where(ended, edges.searchsorted(survival.time) + 1, exact.stop)
        start = np.minimum(exact.start, stop - ended)  # an entry and an event may share an interval
        event = survival.event & ended
        return cls(times, start, stop, event, ended & ~event)

    def take(self, rows: slice) -> Self:
        """Some of the patients."""
        parts = {name: getattr(self, name)[rows] for name in ("start", "stop", "event", "competing")}
        return replace(self, **parts)

    @property
    def n_steps(self) -> int:
        return len(self.times)

    @property
    def censored(self) -> Flags:
        """Who was censored before the horizon: just before their step `stop`."""
        return ~self.event & ~self.competing & (self.stop < self.n_steps)

    @property
    def for_events(self) -> RiskSets:
        """Who can have an event at each step."""
        return RiskSets(self.start, self.stop, self.n_steps)

    @property
    def for_censoring(self) -> RiskSets:
        """Who can be censored just before each step."""
        return RiskSets(self.start, self.stop + self.censored, self.n_steps)

    @property
    def for_entry(self) -> RiskSets:
        """With time running backwards: who is still observed before each step, and had not entered after it."""
        first, last = self.n_steps - self.for_censoring.stop, self.n_steps - self.start
        return RiskSets(first, last, self.n_steps)
