"""Value search: what it takes, and how it is described."""

from collections.abc import Iterable, Sequence

from ...core.errors import PlanError, quoted
from ...core.steps import Ref, Runner
from ...data.decision import StageDesign
from ...data.history import Cohort
from ...data.sample import Sample
from ...nuisance.propensity import Nuisance
from ...spec.specification import Specification
from ..method import Capabilities, Method
from ..options import refuse_unused
from ..step_results import StageFit
from ..steps import Steps, fit_treatment_model
from .options import ValueSearchOptions
from .steps import SearchSteps, fit_pilot, search_for_rule

_ESTIMATOR_TITLES = {"ipwe": "inverse-probability-weighted", "nipwe": "normalised weighted", "aipwe": "doubly robust"}


class ValueSearchMethod(Method[ValueSearchOptions]):
    """A search for the linear rule with the best estimated value. It keeps every modifier."""

    title = "Value search"
    options_class = ValueSearchOptions

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(several_stages=False, two_arms_only="Value search", learns=self.options.rule is None)

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        return SearchSteps(self.options, stage, seed)

    def fit(self, run: Runner, steps: Ref[SearchSteps], shared: Ref[Nuisance] | None) -> Ref[StageFit]:
        nuisance = run(fit_treatment_model, steps, shared)
        pilot = run(fit_pilot, steps, nuisance)
        return run(search_for_rule, steps, nuisance, pilot)

    def check(self, specification: Specification) -> None:
        """Also refuse options that would be ignored."""
        super().check(specification)
        options = self.options
        if not options.has_kernel_pilot:
            refuse_unused(options, "without a kernel pilot (`estimator: opt2` or `opt4`)", "pilot")
        if options.rule is not None:
            refuse_unused(options, "on a given rule", "capacity", "cutoff_quantile", "cost")

    def check_cohort(self, cohort: Cohort) -> None:
        """Also refuse main effects, or terms of a given rule, that the cohort does not have."""
        super().check_cohort(cohort)
        stage = cohort.stages[0]
        _require_known("`main_effects`", self.options.main_effects or (), stage.covariates.names)
        _require_known("The given rule", self.options.rule or (), ("Intercept", *stage.encoding.names))

    def describe(self, sample: Sample, fits: Sequence[StageFit]) -> str:
        """The estimator and the search, in sentences fit for a manuscript."""
        options = self.options
        name = "aipwe" if options.too_large_to_improve(sample.cohort) else options.estimator
        title = _ESTIMATOR_TITLES.get(name or "", "improved doubly robust")
        estimator = f"the {title} estimator (Pan and Zhao 2021)"
        if options.rule is not None:
            return f"A rule given in advance was valued by {estimator}, with a sandwich standard error."
        smoothing = ", with smoothed decisions" if options.smooths else ""
        return (
            f"The linear rule that maximises {estimator} of the mean outcome was found by differential "
            f"evolution{smoothing}. Its coefficients have no scale and no intervals."
        )


def _require_known(subject: str, named: Iterable[str], known: tuple[str, ...]) -> None:
    """Refuse any of the named columns that is not known."""
    unknown = sorted(set(named) - set(known))
    if unknown:
        raise PlanError(f"{subject} names {quoted(unknown)}; it can use {quoted(known, 30)}.")
