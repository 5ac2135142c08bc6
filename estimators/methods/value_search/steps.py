"""Value search's steps: the pilot, then the search."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Floats
from ...core.notes import Note, Result
from ...core.steps import Ref
from ...data.decision import StageDesign, require_narrow
from ...data.resampling import Resampler, step_rng
from ...data.sample import PeriodNuisances
from ...nuisance.propensity import Nuisance
from ...numerics.kernel import Design
from ...numerics.kernel_regression import kernel_smooth
from ...numerics.sandwich import covariance
from ...rules.blip import Blip
from ..step_results import FittedRule, StageFit
from ..steps import Steps, final_fit, no_estimates, without_main_effects
from .columns import Orthonormal
from .estimators import EstimatorName, ValueEstimator
from .objective import Objective
from .options import ValueSearchOptions
from .search import maximise

_LEAST_ROWS_PER_COEFFICIENT = 25  # a search on fewer draws a warning


@dataclass(frozen=True)
class KernelPilot(Result):
    """A kernel's predictions of the outcome, for the estimators that have one."""

    predictions: Floats | None = None  # (arms, rows)
    bandwidths: tuple[float, ...] = ()  # each arm's multiple of the usual bandwidth


@dataclass(frozen=True, kw_only=True)
class SearchFit(StageFit):
    """A fit with the pilot that values its rule."""

    pilot: KernelPilot


class SearchSteps(Steps[ValueSearchOptions]):
    """Value search on one decision. It keeps every modifier."""

    def __init__(self, options: ValueSearchOptions, stage: StageDesign, seed: int) -> None:
        super().__init__(options, stage, seed)
        self.too_large_to_improve = options.too_large_to_improve(stage.cohort)

    def weights_to_cohort(self, nuisances: PeriodNuisances) -> Floats | None:
        """Inverse-propensity weights count every patient alike, and need only those for sites."""
        return nuisances.site_weights

    @property
    def is_as_specified(self) -> bool:
        """So is a rule that the plan gives."""
        return super().is_as_specified or self.options.rule is not None

    def pilot(self, nuisance: Nuisance) -> KernelPilot:
        """The kernel's prediction of every row under each arm, if the estimator needs it."""
        require_narrow(self.stage, "Value search selects nothing, so give it few terms.")
        if not self.options.has_kernel_pilot:
            return KernelPilot()
        estimator = self.estimator(nuisance)
        z = self.stage.basis.z[:, 1:]
        categorical = np.array([len(np.unique(column)) == 2 for column in z.T], bool)
        order = Resampler(self.stage.cohort).shuffled(step_rng(self.seed, "anchors"))
        predictions = []
        multiples = []
        for arm in range(2):
            start = estimator.fitted[arm] if self.options.residual_pilot else 0.0
            members = order[estimator.ipw[arm, order] > 0]
            smoothed, multiple = kernel_smooth(z, categorical, estimator.y - start, members)
            predictions.append(start + smoothed)
            multiples.append(multiple)
        return KernelPilot(np.array(predictions), tuple(multiples))

    def search(self, nuisance: Nuisance, pilot: KernelPilot) -> StageFit:
        """The given rule, or else the best that the search finds, with unit length in the data's units."""
        stage = self.stage
        if self.options.rule is not None:
            rule = self._given_rule(self.options.rule)
        else:
            best = self._best_coefficients(self.objective(nuisance, pilot))
            length = np.linalg.norm(stage.basis.to_data_units(len(stage.data.forced)) @ best)
            rule = self.rule(without_main_effects(self.layout, stage.outcome.direction * best / length))
        logit_of_other_arm = self.treatment_model.logits(nuisance)[1] * (1 - 2 * stage.arm)
        weights = stage.outcome_weight * (1 + np.exp(logit_of_other_arm))  # the inverse propensity
        return SearchFit.of(replace(rule, notes=self._notes()), nuisance, weights=weights, pilot=pilot)

    def details(self, fit: StageFit) -> dict[str, float]:
        """The rule's value by the chosen estimator, its standard error, and any pilot's bandwidths."""
        assert isinstance(fit, SearchFit)
        stage = self.stage
        direction = stage.outcome.direction
        rule = fit.blip.advise(stage)
        value, influence = self.estimator(fit.nuisance, fit.pilot.predictions).influence(rule)
        variance = covariance(influence[:, None], stage.sampling.cluster).item()
        label = "in-sample value (optimistic)" if self.options.rule is None else "value of the given rule"
        details = {label: direction * value, "its standard error": float(np.sqrt(variance))}
        for arm, multiple in enumerate(fit.pilot.bandwidths, 1):
            details[f"pilot's bandwidth multiple, arm {arm}"] = multiple
        return details

    def estimator(self, nuisance: Nuisance, pilot: Floats | None = None) -> ValueEstimator:
        """The estimator of any rule's value on this stage's rows."""
        stage = self.stage
        share = stage.weight / stage.weight.sum()
        ipcw = stage.ipcw
        propensity_design = None
        if nuisance.model is not None:
            terms = Design.plain(self.treatment_model.basis.z).columns(nuisance.model.support)
            propensity_design = Orthonormal.of(terms, share)
        return ValueEstimator(
            name=self._estimator_name(nuisance),
            y=stage.outcome.direction * stage.y,
            received=stage.received,
            share=share,
            ipcw=ipcw,
            logit=self.treatment_model.logits(nuisance)[1],
            propensity_design=propensity_design,
            outcome_design=Orthonormal.of(self._outcome_design(), share * ipcw),
            pilot=pilot,
        )

    def objective(self, nuisance: Nuisance, pilot: KernelPilot) -> Objective:
        """What the search maximises, as a function of a rule's standardised coefficients."""
        estimator = self.estimator(nuisance, pilot.predictions)
        smooths = self.options.smooths
        unsupported = None if self.is_as_specified else self.stage.nuisances.unsupported
        return Objective(estimator, self.stage.blip_columns, unsupported, smooth=smooths, guard=smooths)

    def _estimator_name(self, nuisance: Nuisance) -> EstimatorName:
        if self.too_large_to_improve:
            return "aipwe"
        return self.options.estimator_for(estimated_propensity=nuisance.model is not None)

    def _outcome_design(self) -> Design:
        """The outcome model's columns: the blip's, and the main effects that the options name."""
        stage = self.stage
        if self.options.main_effects is None:
            return stage.design
        is_named = np.isin(stage.basis.names, ["Intercept", *self.options.main_effects])
        return stage.design.columns(self.layout.is_blip | is_named[self.layout.source])

    def _notes(self) -> tuple[Note, ...]:
        stage = self.stage
        width = self.layout.width
        notes = []
        if self.options.rule is None and stage.n_rows < _LEAST_ROWS_PER_COEFFICIENT * width:
            rows = stage.sampling.counted(stage.n_rows)
            notes.append(Note("few_rows_for_search", rows=rows, coefficients=width))
        if self.too_large_to_improve:
            notes.append(Note("usual_estimator"))
        return tuple(notes)

    def _given_rule(self, coefficients: dict[str, float]) -> FittedRule:
        names = ("Intercept", *self.stage.data.encoding.names)
        coef = np.array([[coefficients.get(name, 0.0) for name in names]])
        selected = coef != 0
        selected[:, 0] = True
        return FittedRule(no_estimates(self.layout), Blip(self.stage.outcome.direction * coef), selected)

    def _best_coefficients(self, objective: Objective) -> Floats:
        """The standardised coefficients of the best rule found, which treats where its index is positive."""
        options = self.options
        n_blip = self.layout.n_blip
        generations_per_ten_terms = 40 if options.smooths else 150
        best = maximise(
            objective,
            n_blip,
            population=50 if options.smooths else 100,
            generations=generations_per_ten_terms * (1 + n_blip // 10),
            rng=step_rng(self.seed, "search"),
        )
        has_choice = objective.arm_given[0] != objective.arm_given[1]
        treats = (self.stage.blip_columns @ best > 0)[has_choice]
        if treats.all() or not treats.any():  # the slopes of a rule that gives everybody one arm mean nothing
            best = np.zeros(n_blip)
            best[0] = 1 if treats.any() else -1
        return best


def fit_pilot(steps: Ref[SearchSteps], nuisance: Ref[Nuisance]) -> KernelPilot:
    """The kernel regression that some estimators of a rule's value start from."""
    return steps.load().pilot(nuisance.load())


def search_for_rule(steps: Ref[SearchSteps], nuisance: Ref[Nuisance], pilot: Ref[KernelPilot]) -> StageFit:
    """The linear rule with the best estimated value."""
    return final_fit(steps.load(), lambda steps: steps.search(nuisance.load(), pilot.load()))
