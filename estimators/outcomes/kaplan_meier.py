"""Right-censored times: Kaplan-Meier curves of the event and of censoring, and the restricted mean (RMST)."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Survival:
    """Each patient's time of the event or of censoring, and the horizon up to which means are taken."""

    time: Floats
    event: Flags
    horizon: float

    def take(self, rows: Ints | Flags) -> "Survival":
        """Some of the patients."""
        return Survival(self.time[rows], self.event[rows], self.horizon)

    def curve(self, weights: Floats) -> tuple[Floats, Floats]:
        """The times of events, and the weighted probability of surviving beyond each."""
        from statsmodels.duration.survfunc import SurvfuncRight  # slow to import

        used = weights > 0
        estimate = SurvfuncRight(self.time[used], self.event[used], freq_weights=weights[used])
        return np.asarray(estimate.surv_times, float), np.asarray(estimate.surv_prob)

    def restricted_mean(self, weights: Floats) -> float:
        """The area under the curve up to the horizon."""
        times, survival_probability = self.curve(weights)
        widths = np.diff(np.r_[0, np.minimum(times, self.horizon), self.horizon])
        return float(widths @ np.r_[1, survival_probability])

    def probability_uncensored(self, weights: Floats) -> Floats:
        """Each patient's probability of still being followed just before their own time, or the horizon.

        This is the Kaplan-Meier curve of censoring, except that events precede censoring at a tied time. statsmodels
        would keep those patients at risk of censoring, and weighted means would then disagree with `curve`.
        """
        times, position = np.unique(self.time, return_inverse=True)
        leaving = np.bincount(position, weights)
        events = np.bincount(position, weights * self.event)
        at_risk = leaving[::-1].cumsum()[::-1]
        hazard = (leaving - events) / np.maximum(at_risk - events, 1e-12 * at_risk[0])
        uncensored = np.r_[1, np.cumprod(1 - hazard)]
        return uncensored[times.searchsorted(np.minimum(self.time, self.horizon))]
