"""Censored times, and their estimates without covariates: Kaplan-Meier's or, with competing events, Aalen-Johansen's.

statsmodels has no incidence with delayed entry, and does not give each patient's influence, which clusters need.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.arrays import Flags, Floats, Ints, take_rows
from ..numerics.cox import RiskSets


@dataclass(frozen=True)
class Survival:
    """Each patient's time of the event, of a competing event or of censoring; and the horizon."""

    time: Floats
    event: Flags
    horizon: float
    competing: Flags | None = None
    entry: Floats | None = None  # when observation began; None if at time zero for everybody

    def take(self, rows: Ints | Flags) -> "Survival":
        """Some of the patients."""
        return take_rows(self, rows)

    @property
    def ended(self) -> Flags:
        """Who had an event of either kind."""
        return self.event if self.competing is None else self.event | self.competing

    @property
    def by_horizon(self) -> Flags:
        """Whose time is not after the horizon."""
        return self.time <= self.horizon

    def risk_sets(self, times: Floats) -> RiskSets:
        """Who is at risk at each of these increasing times. An event precedes a censoring or an entry at its time."""
        stop = times.searchsorted(self.time, "right")
        if self.entry is None:
            return RiskSets(np.zeros_like(stop), stop, len(times))
        return RiskSets(times.searchsorted(self.entry, "right") * (self.entry > 0), stop, len(times))

    def n_at_risk(self, times: Floats) -> Floats:
        """The number of patients at risk at each of these increasing times."""
        return self.risk_sets(times).totals(np.ones(len(self.time)))[0]

    @property
    def time_observed(self) -> Floats:
        """How long each patient was under observation."""
        return self.time if self.entry is None else self.time - self.entry

    def median_follow_up(self) -> float:
        """By the reverse Kaplan-Meier curve of the time under observation; NaN if that stays above a half."""
        observed = self.time_observed
        reverse = ProductLimit(Survival(observed, ~self.ended, np.inf), np.ones(len(observed)))
        past_half = reverse.times[reverse.risk(reverse.times) >= 0.5 - 1e-12]
        return float(past_half[0]) if len(past_half) else np.nan


class ProductLimit:
    """The risk of the event over time, up to the horizon, in some weighted patients."""

    def __init__(self, survival: Survival, weights: Floats) -> None:
        self._weights = weights
        self._event = survival.event & survival.by_horizon
        self._ended = survival.ended & survival.by_horizon
        self.times = np.unique(survival.time[self._ended])
        self._risk_sets = survival.risk_sets(self.times)
        self._at_risk = self._risk_sets.totals(weights)[0]
        self._event_hazard = self._risk_sets.leaving(weights * self._event)[0] / self._at_risk
        self._any_hazard = np.minimum(self._risk_sets.leaving(weights * self._ended)[0] / self._at_risk, 1)

    def risk(self, times: Floats) -> Floats:
        """The probability of the event by each of these times."""
        cumulative = np.r_[0, (self._reaching * self._event_hazard).cumsum()]
        return cumulative[self.times.searchsorted(times, "right")]

    def mean(self, values: Floats) -> tuple[float, Floats]:
        """The mean of what is worth `values` for an event at each of `times`, and 0 for none; and the influences.

        A patient's influence is their weight times the derivative in it: the infinitesimal jackknife.
        """
        parts = self._reaching * self._event_hazard * values
        later = parts.sum() - parts.cumsum()
        going_on = 1 - self._any_hazard
        through_event = self._reaching * values
        through_any = -np.divide(later, going_on, out=np.zeros(len(later)), where=going_on > 1e-12)
        influence = self._influence(through_event, self._event, self._event_hazard)
        influence += self._influence(through_any, self._ended, self._any_hazard)
        return float(parts.sum()), influence

    @cached_property
    def _reaching(self) -> Floats:
        """The probability of no event of either kind before each time."""
        return np.r_[1, np.cumprod(1 - self._any_hazard)][:-1]

    def _influence(self, derivative: Floats, happened: Flags, hazard: Floats) -> Floats:
        """Through one kind of hazard, given the estimate's derivative in it at each time."""
        per_patient = (derivative / self._at_risk)[None]
        observed = happened * self._risk_sets.at_last_step(per_patient)
        return self._weights * (observed - self._risk_sets.while_at_risk(per_patient * hazard))
