"""Penalized G-estimation's options and steps: the full model, the path, the selection and the refit."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Annotated, Generic, Literal, Self, TypeVar

import numpy as np
from pydantic import Field, model_validator
from scipy.special import expit

from ...core.arrays import Floats
from ...core.errors import ConvergenceError, DataError, PlanError, Rows
from ...core.notes import Note
from ...history.covariates import Baseline
from ...history.decision import Decision, require_narrow
from ...history.sample import Sample
from ...nuisance.propensity import TreatmentFit
from ...numerics.estimating_equations import Equations
from ...numerics.families import GAUSSIAN, POISSON
from ...numerics.glm import Solution, regress
from ...numerics.sandwich import UnitInfluence
from ...spec.specification import Specification
from ..discrete import DiscreteSteps
from ..method import Capabilities, describe_selection
from ..options import BaselineChoice, ExposureMode, From, MethodOptions, Variant
from ..penalized import PenalizedMethod, PenalizedSteps, as_path
from ..step_results import FittedRule, Initial, LambdaPath, Selection, StageFit
from ..steps import Steps, equations_of, separation_notes
from .correlation import INDEPENDENT, Structure, Weighting
from .equations import DifferenceEquations, RatioEquations, VisitEquations, VisitSolution, past_is_informative
from .paths import PublishedAlgorithm, wald_criterion, wald_path

_RATIO_MODELS = {
    "count": (
        "Effects are log rate ratios for the same visit's count, given the measured history. They were estimated by "
        "doubly robust G-estimation of a multiplicative structural nested mean model (Robins et al. 1992), with a "
        "negative binomial working variance"
    ),
    "binary": (
        "Effects are log odds ratios for the same visit's outcome. They are averaged over patients with the same "
        "measured history, and so are usually nearer zero than a mixed model's, which hold a patient's frailty fixed. "
        "They were estimated by doubly robust G-estimation (Tchetgen Tchetgen et al. 2010), with the treatment model "
        "fitted among visits without the event"
    ),
}
_SET_ASIDE = {
    "feedback": (
        "could have biased the effects, as earlier outcomes or treatments predicted later visits' covariates or "
        "treatment beyond what the models allowed for"
    ),
    "unsteady": "would have made the fit unsteady, as can happen where one arm has hardly any events",
}

_PATIENTS_PER_TERM = 3  # who have an event in each arm, for each coefficient of the blip
_FEWEST_PATIENTS = 10


class PenalizedGOptions(MethodOptions):
    """Penalized G-estimation, for a continuous outcome, a count or a binary outcome at each of a patient's visits."""

    name: Literal["penalized_g"] = "penalized_g"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` is the published algorithm, for continuous outcomes. The default is free of units, and allows for
    feedback."""

    penalty: Annotated[Literal["scad", "mcp", "none"], From("initial")] = "scad"
    """The penalty that selects modifiers; `none` keeps them all."""

    correlation: Annotated[Structure, From("initial")] = "exchangeable"
    """The working correlation between a patient's visits. It is there for precision. For counts and binary outcomes it
    gives way to independence where it could bias the effects."""

    fixed_correlation: Annotated[Annotated[float, Field(ge=0, le=0.99)] | None, From("initial")] = None
    """A value for the working correlation. Default: estimated from the residuals."""

    baseline: BaselineChoice | None = "auto"  # pyright: ignore[reportIncompatibleVariableOverride]
    """The treatment-free model. `auto` is `squares` of continuous covariates (`linear` in the paper's variant), with a
    stack of flexible learners' prediction as one more column if that clearly predicts better; `ensemble` always has it.
    """

    exposure: ExposureMode = "auto"
    """How a count's follow-up time is used. `auto` models rates, weighted by follow-up over its mean in like visits of
    the arm. `rate` weights them equally, which is biased if an event can end follow-up. `offset` weights them by
    follow-up, which is not doubly robust if follow-up depends on the arm."""

    dric: Annotated[Literal["package", "paper", "tripled"], From("path")] = "package"
    """In the paper's variant, the information criterion's penalty per term: as in the authors' `package`, as printed
    in the `paper`, or that `tripled`."""

    refit: Annotated[bool | None, From("rule")] = None
    """Refit the selected terms without penalty. Default: yes, except in the paper's variant."""

    @model_validator(mode="after")
    def _options_fit_the_variant(self) -> Self:
        if self.dric != "package" and not self.paper:
            raise ValueError("dric belongs to the paper's algorithm; add `variant: paper`.")
        return self

    @property
    def baseline_form(self) -> Baseline:
        """The form of the treatment-free model in continuous covariates."""
        if self.baseline in ("linear", "squares", "splines"):
            return super().baseline_form
        return "linear" if self.paper else "squares"

    @property
    def refits(self) -> bool:
        """Whether the selected terms are refitted without penalty."""
        if self.refit is None:
            return not self.paper
        return self.refit

    @property
    def two_sided(self) -> bool:
        """Whether a continuous outcome's weights involve the patient's later visits, and not only the earlier ones."""
        return self.paper or self.correlation == "unstructured"


class PenalizedGMethod(PenalizedMethod[PenalizedGOptions]):
    """Penalized G-estimation, for a continuous outcome, a count or a binary outcome at each of a patient's visits."""

    title = "Penalized G-estimation"
    options_class = PenalizedGOptions

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(
            outcome_types=("continuous", "count", "binary"),
            several_stages=False,
            visits=True,
            two_arms_only="Penalized G-estimation",
            has_path=self.options.penalized,
            gains_from_splitting=self.options.penalized,
        )

    def steps(self, decision: Decision, seed: int) -> Steps:
        """The steps for mean differences, or those for rate and odds ratios."""
        if decision.family is GAUSSIAN:
            return VisitDifferenceSteps(self.options, decision, seed)
        return VisitRatioSteps(self.options, decision, seed)

    def check(self, specification: Specification) -> None:
        """Refuse the paper's variant for an outcome that the paper does not cover."""
        super().check(specification)
        if self.options.paper and specification.outcome.type != "continuous":
            raise PlanError(
                "Penalized G-estimation as published is for continuous outcomes, and this one is "
                f"{specification.outcome.type}. Remove `variant: paper`."
            )

    def describe(self, sample: Sample, fits: Sequence[StageFit]) -> str:
        """The equations, the working correlation that was really used, and the selection."""
        set_aside = full_model(fits[0]).set_aside
        options = self.options
        selector = f"the {options.penalty.upper()} penalty"
        selection = describe_selection(options, selector, cross_validated=False, refitted=options.refits)
        if sample.history.outcome.family is GAUSSIAN:
            weights = "two-sided" if options.two_sided else "past-only"
            return (
                "Effects on the same visit's outcome were estimated by doubly robust G-estimation (Jaman et al. 2024), "
                f"with an {options.correlation} working correlation and {weights} weights. {selection}"
            )
        correlation = f"Visits were weighted by an {options.correlation} working correlation, with past-only weights."
        if set_aside or options.correlation == "independence":
            correlation = "The working correlation was independence."
        if set_aside:
            correlation += f" An {options.correlation} one {_SET_ASIDE[set_aside]}."
        model = _RATIO_MODELS[self.outcome.type]
        return f"{model}, extending the approach of Jaman et al. (2024). {correlation} {selection}"


EquationsT = TypeVar("EquationsT", bound=VisitEquations)


class PenalizedGSteps(PenalizedSteps[PenalizedGOptions], Generic[EquationsT]):
    """G-estimation on one row per visit, with modifiers selected by SCAD or MCP."""

    def __init__(self, options: PenalizedGOptions, decision: Decision, seed: int) -> None:
        super().__init__(options, decision, seed)
        self._penalized = self.layout.is_blip & ~self.layout.free
        self._equations: EquationsT | None = None

    # The steps, in order

    def initial(self, nuisance: TreatmentFit) -> Initial:
        """The model with every candidate: under independence, and then with the working correlation."""
        require_narrow(self.decision, "Use fewer terms, or `baseline: linear`.")
        equations = self.equations(nuisance)
        if equations.n_units <= self.layout.n_blip:
            raise DataError(
                Rows(equations.n_units, noun="patient"),
                f" (or clusters) are too few for {self.layout.n_blip - 1} candidates. Use fewer.",
            )
        independent = equations.solve(INDEPENDENT)
        full = self._with_working_correlation(nuisance, independent)
        pilot = independent  # the paper's path starts from it
        if not (self.options.penalized and self.options.paper):
            influence = self.influence(nuisance, full) if self.options.penalized else None
            pilot = full = replace(full, influence=influence)
        return Initial(pilot, full, equations.overlap_weights(full.coef), notes=self._notes(nuisance, full))

    def path(self, nuisance: TreatmentFit, initial: Initial) -> LambdaPath:
        """The SCAD or MCP path on the full model's system, with thresholds in standard errors."""
        options = self.options
        full = full_model(initial)
        estimates, covariance = self._candidate_estimates(nuisance, full)
        se = np.sqrt(covariance.diagonal())
        is_mcp = options.penalty == "mcp"
        solved = wald_path(full.system, self._penalized, estimates, se, is_mcp=is_mcp)
        solved.coefs[:, 0] += self.equations(nuisance).origin
        return as_path(solved)

    def select(self, nuisance: TreatmentFit, initial: Initial, path: LambdaPath) -> Selection:
        """The penalty with the least Wald criterion or, in the paper's variant, the least of its own."""
        if self.options.paper:
            criterion = path.losses
        else:
            n_candidates = max(self.layout.n_blip - 1, 1)
            penalty_per_df = np.log(self.equations(nuisance).n_units * n_candidates)
            estimates, covariance = self._candidate_estimates(nuisance, full_model(initial))
            criterion = wald_criterion(path.coefs[:, self._penalized], estimates, covariance, penalty_per_df)
        index = int(criterion.argmin())
        support = (path.coefs[index] != 0) | ~self._penalized
        return Selection(support, index, criterion)

    def refit(self, nuisance: TreatmentFit, initial: Initial, path: LambdaPath, selection: Selection) -> FittedRule:
        """The selected terms, shrunken or refitted at the full model's correlation."""
        shrunken = Solution.penalized(path.coefs[selection.index])
        if not self.options.refits:
            return self.rule(shrunken)
        full = full_model(initial)
        try:
            solution = self.equations(nuisance).restrict(self._weighting(full.correlation), full, selection.support)
        except ConvergenceError:
            return self.rule(shrunken, Note("refit_failed"))
        return self.rule(solution)

    # For standard errors and the report

    def influence(self, nuisance: TreatmentFit, solution: Solution) -> UnitInfluence:
        """Each patient's or cluster's influence on the supported blip coefficients."""
        assert isinstance(solution, VisitSolution)
        if solution.influence is not None:
            return solution.influence
        weighting = self._weighting(solution.correlation)
        return self.equations(nuisance).influence(weighting, solution, self._treatment_equations(nuisance))

    def details(self, fit: StageFit) -> dict[str, float]:
        """The working correlation's parameters."""
        structure = self.options.correlation
        correlation = full_model(fit).correlation
        if structure != "unstructured":
            return {f"{structure} correlation": float(value) for value in correlation}
        n_visits = round((1 + np.sqrt(1 + 8 * len(correlation))) / 2)  # n visits make n (n - 1) / 2 pairs
        later, earlier = np.tril_indices(n_visits, -1)
        pairs = zip(earlier + 1, later + 1, correlation, strict=True)
        return {f"correlation of visits {j} and {k}": float(value) for j, k, value in pairs}

    def equations(self, nuisance: TreatmentFit) -> EquationsT:
        """The estimating equations. They are made once, as every step is given the same nuisance models."""
        if self._equations is None:
            self._equations = self._make_equations(nuisance)
        return self._equations

    # What depends on the outcome's type

    @abstractmethod
    def _make_equations(self, nuisance: TreatmentFit) -> EquationsT: ...

    @abstractmethod
    def _weighting(self, correlation: Floats) -> Weighting:
        """The weights that go with these values of the working correlation."""

    @abstractmethod
    def _treatment_equations(self, nuisance: TreatmentFit) -> list[Equations | None]:
        """The equations of each model of the treatment, in the order of `VisitTerms.per_logit`."""

    @abstractmethod
    def _notes(self, nuisance: TreatmentFit, full: VisitSolution) -> tuple[Note, ...]:
        """The warnings about the model with every candidate."""

    def _with_working_correlation(self, nuisance: TreatmentFit, independent: VisitSolution) -> VisitSolution:
        """The model with every candidate, at the correlation of the residuals under independence."""
        if self.options.correlation == "independence":
            return independent
        return self.equations(nuisance).solve(self._estimated_weighting(nuisance, independent))

    def _candidate_estimates(self, nuisance: TreatmentFit, full: VisitSolution) -> tuple[Floats, Floats]:
        """The full model's estimates of the penalized terms, and their covariance, corrected for leverage."""
        penalized = self._penalized[self.layout.n_main :]
        return full.coef[self._penalized], self.influence(nuisance, full).covariance(None)[np.ix_(penalized, penalized)]

    def _estimated_weighting(self, nuisance: TreatmentFit, independent: VisitSolution) -> Weighting:
        equations = self.equations(nuisance)
        residuals = equations.residuals(independent.coef)
        correlation = equations.series.estimate_correlation(self.options.correlation, residuals)
        if self.options.fixed_correlation is not None:
            correlation[:] = self.options.fixed_correlation
        weighting = self._weighting(correlation)
        if not np.isfinite(weighting.apply(residuals[:, None], equations.series)).all():
            raise DataError("The unstructured correlation is not positive definite. Use `correlation: exchangeable`.")
        return weighting


def full_model(fit: Initial | StageFit) -> VisitSolution:
    """The model with every candidate, which this method always has."""
    assert isinstance(fit.full, VisitSolution)
    return fit.full


class VisitDifferenceSteps(PenalizedGSteps[DifferenceEquations]):
    """Mean differences at each visit."""

    _published: PublishedAlgorithm | None = None

    def path(self, nuisance: TreatmentFit, initial: Initial) -> LambdaPath:
        """The paper's path in its variant, and otherwise the usual one."""
        if self.options.paper:
            return self.published(nuisance).path(initial)
        return super().path(nuisance, initial)

    def published(self, nuisance: TreatmentFit) -> PublishedAlgorithm:
        """The paper's algorithm. It is made once, so that its sums over the rows are too."""
        if self._published is None:
            options, equations = self.options, self.equations(nuisance)
            is_mcp = options.penalty == "mcp"
            self._published = PublishedAlgorithm(
                equations, options.correlation, options.fixed_correlation, is_mcp, options.dric
            )
        return self._published

    def _make_equations(self, nuisance: TreatmentFit) -> DifferenceEquations:
        return DifferenceEquations(self.decision, expit(self.treatment_model.logits(nuisance)[1]))

    def _weighting(self, correlation: Floats) -> Weighting:
        return Weighting(self.options.correlation, correlation, self.options.two_sided)

    def _treatment_equations(self, nuisance: TreatmentFit) -> list[Equations | None]:
        return [equations_of(self.treatment_model, nuisance)]

    def _notes(self, nuisance: TreatmentFit, full: VisitSolution) -> tuple[Note, ...]:
        pairs_with_later_visits = self.options.two_sided and self.options.correlation != "independence"
        return (Note("two_sided_weights"),) if pairs_with_later_visits else ()

    def _with_working_correlation(self, nuisance: TreatmentFit, independent: VisitSolution) -> VisitSolution:
        """The paper iterates the correlation and the coefficients together."""
        if not self.options.paper:
            return super()._with_working_correlation(nuisance, independent)
        fit = self.published(nuisance).fit(independent.coef, penalty=0.0)
        if fit is None or not np.isfinite(fit.system).all():
            raise ConvergenceError(
                f"The {self.options.correlation} correlation did not converge. Choose a simpler one."
            )
        return self.equations(nuisance).root(fit.system, fit.correlation, independent.support)


@dataclass(frozen=True, kw_only=True)
class TreatmentModels(TreatmentFit):
    """For odds ratios: the treatment model among visits without the event, with the propensity beside it."""

    propensity: TreatmentFit


class VisitRatioSteps(PenalizedGSteps[RatioEquations], DiscreteSteps[PenalizedGOptions]):
    """Rate ratios or odds ratios at each visit."""

    def nuisance(self, shared: TreatmentFit | None = None) -> TreatmentFit:
        """The treatment model and, where that is not the propensity, the propensity too."""
        fitted = super().nuisance(shared)
        if self.treatment_model is self.propensity_model:
            return fitted
        return TreatmentModels(**vars(fitted), propensity=shared or self.propensity_model.fit())

    def select(self, nuisance: TreatmentFit, initial: Initial, path: LambdaPath) -> Selection:
        """Of the penalties that keep the chosen terms, the least: at the greatest, the last term has barely entered."""
        selection = super().select(nuisance, initial, path)
        return replace(selection, index=int(np.flatnonzero(selection.criterion == selection.criterion.min())[-1]))

    def details(self, fit: StageFit) -> dict[str, float]:
        """The working correlation's parameters if it was used, and the overdispersion of counts."""
        details = {} if full_model(fit).set_aside else super().details(fit)
        if self.decision.family is POISSON:
            details["variance over a Poisson count's"] = self.equations(fit.nuisance).variance.dispersion
        return details

    def _make_equations(self, nuisance: TreatmentFit) -> RatioEquations:
        decision = self.decision
        n_informative = decision.outcome.n_informative
        if n_informative // decision.sampling.n_imputations < self.layout.width:
            raise DataError(
                f"A model of {self.layout.width} coefficients cannot be fitted when the rarer outcome is seen at only ",
                Rows(n_informative // decision.sampling.n_imputations, noun="visit"),
                ". Use fewer terms, `baseline: linear`, or more patients.",
            )
        return RatioEquations(
            decision,
            propensity=expit(self.propensity_model.logits(_propensity(nuisance))[1]),
            logit=self.treatment_model.logits(nuisance)[1],
            time=self.time,
            pilot=regress(self.glm(decision.outcome_weight), self.layout.contrast),
        )

    def _weighting(self, correlation: Floats) -> Weighting:
        return Weighting(self.options.correlation, correlation, two_sided=False)

    def _treatment_equations(self, nuisance: TreatmentFit) -> list[Equations | None]:
        return [
            equations_of(self.treatment_model, nuisance),
            equations_of(self.propensity_model, _propensity(nuisance)),
        ]

    def _with_working_correlation(self, nuisance: TreatmentFit, independent: VisitSolution) -> VisitSolution:
        """The fit stays under independence if the weights could bias it, or make it unsteady."""
        if self.options.correlation == "independence":
            return independent
        equations = self.equations(nuisance)
        weighting = self._estimated_weighting(nuisance, independent)
        independent = replace(independent, correlation=np.zeros(len(weighting.correlation)))
        if past_is_informative(equations, weighting, independent.coef):
            return replace(independent, set_aside="feedback")
        if not equations.variance.is_lopsided:  # else the earlier residuals would drown that arm's few events
            with suppress(ConvergenceError):
                return equations.solve(weighting)
        return replace(independent, set_aside="unsteady")

    def _candidate_estimates(self, nuisance: TreatmentFit, full: VisitSolution) -> tuple[Floats, Floats]:
        """Under separation the residuals vanish, and the sandwich with them. The ridge's own variance is added.

        Otherwise a rare flag that happens to have no events in one arm would look like a certain modifier.
        """
        estimates, covariance = super()._candidate_estimates(nuisance, full)
        if not full.ridge.any():
            return estimates, covariance
        bread = np.linalg.inv(full.system[:, :-1])[self._penalized]
        return estimates, covariance + (bread * self.equations(nuisance).ridge_variance(full.ridge)) @ bread.T

    def _notes(self, nuisance: TreatmentFit, full: VisitSolution) -> tuple[Note, ...]:
        return (*separation_notes(self.decision, full), *self._few_events())

    def _few_events(self) -> Iterator[Note]:
        """Many events at a few patients' visits are little evidence, so it is the patients that are counted."""
        decision = self.decision
        visits, events = decision.sampling.visits, decision.outcome.events
        assert visits is not None and events is not None
        least = max(_FEWEST_PATIENTS, _PATIENTS_PER_TERM * self.layout.n_blip)
        kinds = {"an event": events} | ({"a visit without the event": ~events} if decision.outcome.happens_once else {})
        for arm, label in enumerate(decision.period.arms):
            for kind, rows in kinds.items():
                patients = np.unique(visits.patient[rows & decision.outcome.known & (decision.arm == arm)])
                if len(patients) < least * decision.sampling.n_imputations:
                    yield Note("few_patients_with_events", arm=label, least=least, counted=kind)


def _propensity(nuisance: TreatmentFit) -> TreatmentFit:
    return nuisance.propensity if isinstance(nuisance, TreatmentModels) else nuisance
