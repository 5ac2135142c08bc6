"""What the methods share that learn from differences in mean outcome, whatever the outcome's type."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..core.arrays import Floats, Ints
from ..data.learned import PeriodNuisances
from ..data.sample import Sample
from ..nuisance.outcome import outcomes_by_arm
from ..nuisance.propensity import Nuisance, overlap_weights
from ..nuisance.scores import doubly_robust_scores
from ..rules.blip import Blip
from ..spec.outcome import OutcomeType
from .capabilities import EVERY_OUTCOME, Capabilities
from .cutoff import with_cutoff
from .method import Method
from .options import OptionsT
from .prognosis import Prognosis
from .step_results import Initial, Refit
from .steps import Steps, no_estimates

_LEAST_RISK = 1e-3  # as a share of the mean


@dataclass(frozen=True, kw_only=True)
class Predicted(Initial):
    """The nuisance models' predictions, of shape (arms, rows). There are no initial coefficients."""

    propensity: Floats
    expected: Floats


class ScoreSteps(Steps[OptionsT]):
    """The base of steps that start from each patient's propensities and expected outcomes."""

    def weights_to_cohort(self, nuisances: PeriodNuisances) -> Floats | None:
        """None, as doubly robust scores count every patient alike."""
        return None

    def initial(self, nuisance: Nuisance) -> Initial:
        """Those predictions, and the overlap weights with which the model of expected outcomes is fitted."""
        stage = self.stage
        weights, _ = overlap_weights(self.treatment_model.logits(nuisance), stage)
        if stage.nuisances.cohort_weights is not None:
            weights = weights * stage.nuisances.cohort_weights
        return Predicted(
            pilot=no_estimates(self.layout),
            full=None,
            weights=stage.outcome_weight * weights,
            propensity=self.treatment_model.propensity(nuisance),
            expected=outcomes_by_arm(stage, self.tuning_folds, self.seed),
        )

    @cached_property
    def tuning_folds(self) -> Ints:
        """Each row's fold."""
        return self.folds.keeping_copies_together("tuning")

    def contrasts(self, initial: Initial) -> Floats:
        """Each other arm's doubly robust score less the reference's: shape (arms - 1, rows)."""
        assert isinstance(initial, Predicted)
        scores = doubly_robust_scores(self.stage, initial.propensity, initial.expected)
        return scores[1:] - scores[0]


class DifferenceSteps(ScoreSteps[OptionsT]):
    """The base of those whose blip is itself a difference in mean outcome."""

    def by_absolute_benefit(self, initial: Initial, refit: Refit) -> Refit:
        """The blip is absolute benefit already."""
        return refit

    def prognosis(self, initial: Initial, refit: Refit, with_intervals: bool = False) -> Prognosis:
        """The models of expected outcomes, whose effects are fitted to the rule's own."""
        assert isinstance(initial, Predicted)
        stage = self.stage
        effects = refit.blip.effects(stage.data.modifiers)
        average = np.average(effects, axis=1, weights=stage.weight, keepdims=True)
        effects = average + refit.shrinkage * (effects - average)
        explained = (stage.received * effects).sum(axis=0)
        if stage.outcome.declared.type != "continuous":  # on any other link, a difference depends on the baseline
            explained += (initial.propensity * (initial.expected - effects)).sum(axis=0)
        prognosis = super().prognosis(initial, refit, with_intervals)
        return replace(prognosis, explained=stage.outcome.plausible(explained))

    def risks(self, initial: Initial) -> Floats | None:
        """How far a unit of log odds or rate ratio moves each row's expected outcome. None for a measurement.

        It goes by the mean over the arms, which holds nothing of the effect.
        """
        assert isinstance(initial, Predicted)
        outcome = self.stage.outcome.declared
        if outcome.type == "continuous":
            return None
        risks = initial.expected.mean(axis=0)
        if outcome.type != "count":
            risks = risks * (1 - risks / (1 if outcome.is_risk else outcome.horizon))
        return np.maximum(risks, _LEAST_RISK * (risks.mean() or 1))

    def constant_rule(self, effects: Floats) -> Refit:
        """The rule under which each arm has one effect for everybody."""
        coef = np.zeros((len(effects), 1 + len(self.stage.data.forced)))
        coef[:, 0] = effects
        selected = np.zeros(coef.shape, bool)
        selected[:, 0] = True
        return Refit(None, with_cutoff(Blip(coef), self.options, self.stage), selected)


class ScoreMethod(Method[OptionsT]):
    """A method with `ScoreSteps`."""

    capabilities = Capabilities(outcome_types=EVERY_OUTCOME, several_stages=False)

    @property
    def has_treatment_free_model(self) -> bool:
        """It predicts the outcome under each arm."""
        return False

    def gains_from_splitting(self, outcome: OutcomeType) -> bool:
        """Never, as it has no intervals for coefficients."""
        return False

    def describe_outcome_model(self, sample: Sample) -> str:
        """The manuscript's sentence on where the expected outcomes came from."""
        model = "a regression with arm interactions, or a cross-fitted lasso if rows or events were few"
        if sample.cohort.outcome.declared.type == "survival":
            model = "the event model"
        elif sample.has_flexible_baseline:
            model = "the stack"
        return f"The outcome under each arm was predicted by {model}."
