"""What PDR, A-learning and penalized G-estimation share for count and binary outcomes."""

from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from ..core.arrays import Floats
from ..history.basis import build_basis
from ..history.covariates import Covariates, with_splines
from ..history.decision import Decision
from ..nuisance.propensity import TreatmentModel
from ..numerics.families import BINOMIAL, Family
from ..numerics.kernel import Glm
from ..outcomes import CountOutcome
from .options import OptionsT
from .penalized import PenalizedSteps

_ROWS_PER_SPLINE_COLUMN = 15


class DiscreteSteps(PenalizedSteps[OptionsT]):
    """The base of steps that fit a log-linear or logistic model of the outcome.

    With follow-up times, the stage's outcome is a rate. In the `offset` mode, `y` is the count
    again and `time` the follow-up. Otherwise `y` is the stage's outcome, and `time` is all 1.
    """

    def __init__(self, options: OptionsT, decision: Decision, seed: int) -> None:
        super().__init__(options, decision, seed)
        follow_up = None
        if options.exposure_mode == "offset" and isinstance(decision.outcome, CountOutcome):
            follow_up = decision.outcome.exposure
        self.time = np.ones(decision.n_rows) if follow_up is None else follow_up
        self.y = decision.y * self.time
        self.offset = np.log(self.time)

    def glm(self, weights: Floats) -> Glm:
        """The regression of the outcome on main effects and blips, with these row weights."""
        return Glm(self.decision.family, self.decision.design, self.y, weights, self.offset)

    @cached_property
    def treatment_model(self) -> TreatmentModel:
        """The propensity model or, for odds ratios, the model of the arm among those without the event.

        The latter (Tchetgen Tchetgen et al. 2010) is not the propensity even in a trial, so it is
        always fitted. An effect that is averaged over a confounder is no longer one odds ratio for all, and goes by
        the propensity.
        """
        decision = self.decision
        if decision.family is not BINOMIAL or decision.is_averaged:
            return self.propensity_model
        model = replace(
            self.propensity_model,
            weights=decision.outcome_weight * (1 - decision.y),
            clip=None,
            title="treatment model among those without the event",
        )
        implied = self._implied_logits()
        if model.known is None and implied is None:
            return model
        covariates = decision.period.propensity_covariates or decision.period.covariates
        if model.known is not None:
            covariates = self._trial_covariates()
        covariates = replace(covariates, of_sites=None, predictions=implied)  # the propensity's log odds hold the sites
        return replace(model, basis=build_basis(covariates), known=None, learned=None)

    def _implied_logits(self) -> Floats | None:
        """What the flexible models add to each arm's log odds among those without the event: shape (rows, arms - 1).

        By Bayes' rule, that is the propensity's log odds plus the log ratio of the chances of no event.
        """
        links = self.decision.nuisances.links
        parts = []
        if self.propensity_model.learned is not None:
            parts.append(self.propensity_model.learned[1:])
        if self.decision.has_flexible_baseline and links is not None:
            log_no_event = log_expit(-links)
            parts.append(log_no_event[1:] - log_no_event[0])
        return np.sum(parts, axis=0).T if parts else None

    def _trial_covariates(self) -> Covariates:
        """The terms of the treatment model among those without the event, if the propensity is known.

        All the nonlinearity in that model then comes from the outcome, so splines are added where
        there are enough rows.
        """
        decision = self.decision
        propensity = decision.period.known_propensity
        assert propensity is not None
        basis = decision.propensity_basis
        values = basis.z[:, ~basis.is_added][:, 1:]
        names = tuple(compress(basis.names, ~basis.is_added))[1:]
        n_covariates = len(names)
        if np.ptp(propensity[1]) > 0:
            log_odds = np.log(propensity[1] / propensity[0])
            values = np.column_stack([values, log_odds])
            names = (*names, "propensity")

        linear = Covariates(np.ascontiguousarray(values), names)
        flexible = with_splines(linear, range(n_covariates))
        n_spline_columns = len(flexible.all_names) - len(names)
        rows_needed = _ROWS_PER_SPLINE_COLUMN * (n_covariates + n_spline_columns)
        without_event_by_arm = decision.received @ (1 - decision.y)
        return flexible if without_event_by_arm.min() >= rows_needed else linear


class BlipEquation(NamedTuple):
    """Each row's unweighted contribution to the blip's equations, and its derivatives."""

    contribution: Floats
    baseline_jacobian: Floats  # minus the derivative in the baseline
    blip_jacobian: Floats  # minus the derivative in the blip
    logit_derivative: Floats
    outcome_derivative: Floats  # which is the instrument, if the residual is the outcome less its mean


def tilted_equation(
    family: Family, y: Floats, treated: Floats, logit: Floats, baseline: Floats, blip: Floats, tilts: bool
) -> BlipEquation:
    """The doubly robust equation of two arms' ratio: (treated - a tilted propensity) times the residual.

    `logit` is the treatment model's, which for odds ratios is among those without the event. The tilt multiplies
    those odds by the ratio of the arms' means. Without `tilts` the equation matches the arms' difference in means,
    which is right for an effect that is averaged over a confounder.
    """
    untreated_mean = family.mean(baseline)
    treated_mean = family.mean(baseline + blip)
    mean = np.where(treated == 1, treated_mean, untreated_mean)
    residual = y - mean
    if not tilts:
        propensity = expit(logit)
        tilt_per_baseline = tilt_per_blip = 0.0
    elif family is BINOMIAL:
        propensity = expit(logit + log_expit(baseline + blip) - log_expit(baseline))
        tilt_per_baseline, tilt_per_blip = untreated_mean - treated_mean, 1 - treated_mean
    else:
        propensity = expit(logit + blip)
        tilt_per_baseline, tilt_per_blip = 0.0, 1.0
    instrument = treated - propensity
    # The predictors move the equation through the mean, and also through that propensity.
    through_mean = instrument * family.variance(mean)
    through_propensity = residual * propensity * (1 - propensity)
    return BlipEquation(
        contribution=instrument * residual,
        baseline_jacobian=through_mean + through_propensity * tilt_per_baseline,
        blip_jacobian=through_mean * treated + through_propensity * tilt_per_blip,
        logit_derivative=-through_propensity,
        outcome_derivative=instrument,
    )
