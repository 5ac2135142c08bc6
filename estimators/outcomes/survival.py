"""Times to an event: Kaplan-Meier curves, restricted means, and weights for censoring."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Survival:
    time: Floats
    event: Flags
    horizon: float

    def take(self, rows: Ints | Flags) -> "Survival":
        return Survival(self.time[rows], self.event[rows], self.horizon)

    def curve(self, weights: Floats, censoring: bool = False) -> tuple[Floats, Floats]:
        """The distinct times, and the weighted chance of lasting beyond each. Events precede tied censoring."""
        times, position = np.unique(self.time, return_inverse=True)
        leaving, events = np.bincount(position, weights), np.bincount(position, weights * self.event)
        at_risk = leaving[::-1].cumsum()[::-1]
        ended, exposed = (leaving - events, at_risk - events) if censoring else (events, at_risk)
        return times, np.cumprod(1 - ended / np.maximum(exposed, 1e-12 * at_risk[0]))

    def restricted_mean(self, weights: Floats) -> float:
        times, survival_probability = self.curve(weights)
        return float(np.diff(np.r_[0, np.minimum(times, self.horizon), self.horizon]) @ np.r_[1, survival_probability])

    def censoring_weights(self, arm: Ints, weights: Floats) -> Floats:
        """One over the chance, within the arm, of being followed to the event or the horizon; zero if censored."""
        known, result = self.event | (self.time >= self.horizon), np.zeros(len(arm))
        for rows in (arm == k for k in np.unique(arm)):
            times, followed = self.take(rows).curve(weights[rows], censoring=True)
            propensity = np.r_[1, followed][times.searchsorted(np.minimum(self.time[rows], self.horizon))]
            result[rows] = known[rows] / np.maximum(propensity, 1e-12)
        return result
