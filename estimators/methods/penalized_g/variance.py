"""The working variance of a count or a binary outcome. It weights the visits, and so affects precision alone."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...core.arrays import Floats
from ...data.decision import StageDesign
from ...outcomes import CountOutcome

_LEAST_SD_RATIO = 0.3  # of the arm received to the mean over the arms
_MOST_RAISED = 0.01  # the share of visits under that ratio


@dataclass(frozen=True)
class WorkingVariance:
    """Bernoulli's variance, or the negative binomial's: mean + frailty * mean^2. Arrays are of the unsorted rows.

    Whatever multiplies a visit's instrument must not depend on its treatment, or the arms would lose their balance.
    So `weight` and `sd_before_treatment` go by the mean over the arms, and by the mean follow-up.
    """

    sd: Floats  # in the arm received
    sd_before_treatment: Floats
    weight: Floats  # the family's own variance over the working one
    dispersion: float  # of counts: how many times as variable they are as Poisson counts
    is_lopsided: bool  # whether, in many visits, the outcome varies far less in one arm than in the other

    @classmethod
    def of(cls, stage: StageDesign, coef: Floats, propensity: Floats) -> Self:
        """The variance at a regression's coefficients."""
        family = stage.family
        by_arm = family.mean(stage.basis.z @ coef[: stage.layout.n_main] + stage.effects(coef))
        mean = (by_arm * stage.received).sum(axis=0)
        mean_before_treatment = (1 - propensity) * by_arm[0] + propensity * by_arm[1]
        dispersion, excess = _overdispersion(stage, mean) if isinstance(stage.outcome, CountOutcome) else (1.0, 0.0)

        def sd(mean: Floats) -> Floats:
            # An outlying covariate can make a risk exactly 0 or 1.
            variance = family.variance(mean) * (1 + excess * mean)
            return np.sqrt(np.maximum(variance, 1e-12 * variance.mean()))

        # Where an arm all but abolishes events, one residual would otherwise swamp the patient's later visits.
        sd_before_treatment = sd(mean_before_treatment)
        sd_received = np.maximum(sd(mean), _LEAST_SD_RATIO * sd_before_treatment)
        is_lopsided = np.mean(sd_received > sd(mean)) > _MOST_RAISED
        # An average over the cohort must not count patients for less because their rates are high.
        weight = np.ones(stage.n_rows) if stage.is_averaged else 1 / (1 + excess * mean_before_treatment)
        return cls(sd_received, sd_before_treatment, weight, dispersion, is_lopsided.item())


def _overdispersion(stage: StageDesign, rate: Floats) -> tuple[float, float]:
    """By moments: the counts' variance over their mean, and how fast that ratio rises with the rate."""
    assert isinstance(stage.outcome, CountOutcome)
    time = np.ones(stage.n_rows) if stage.outcome.exposure is None else stage.outcome.exposure
    counts = stage.y * time
    one_event = counts[counts > 0].min()  # so that the units of a rate that is given as such do not matter
    weights = stage.weight * stage.outcome.known
    expected = rate * time
    dispersion = max(float(weights @ (counts - expected) ** 2 / (weights @ expected) / one_event), 1.0)
    # Totals, and no mean of each row's ratio, which one event at a tiny expected count would dominate.
    frailty = (dispersion - 1) * (weights @ expected) / (weights @ expected**2)
    return dispersion, float(frailty * np.average(time, weights=weights))
