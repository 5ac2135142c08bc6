"""Value search: what it takes, and how it is described."""

from ...core.errors import PlanError, quoted
from ...data.cohort import Cohort
from ...data.stage_design import StageDesign
from ...spec.specification import OutcomeType, Specification
from ..capabilities import Capabilities
from ..method import Method
from ..options import refuse_unused
from ..steps import Steps
from .options import ValueSearchOptions
from .steps import SearchSteps


class ValueSearchMethod(Method[ValueSearchOptions]):
    """A search for the linear rule with the best estimated value. It keeps every modifier."""

    title = "Value search"
    options_class = ValueSearchOptions
    capabilities = Capabilities(outcome_types=("continuous", "count", "binary", "survival"), several_stages=False)

    def steps(self, stage: StageDesign, seed: int) -> Steps:
        return SearchSteps(self.options, stage, seed)

    def scale(self, cohort: Cohort) -> str:
        return "rule index"

    def has_scale(self, outcome: OutcomeType) -> bool:
        return False

    @property
    def learns(self) -> bool:
        return self.options.rule is None

    def check(self, specification: Specification) -> None:
        super().check(specification)
        if self.options.estimator_for(estimated=True) not in ("opt2", "opt4"):
            refuse_unused(self.options, "without a kernel pilot (`estimator: opt2` or `opt4`)", "pilot", "bandwidth")
        if self.options.rule is not None:
            refuse_unused(self.options, "on a given rule", "population", "generations", "capacity", "cutoff_quantile")

    def two_arms_only(self, cohort: Cohort) -> str | None:
        return "Value search"

    def check_cohort(self, cohort: Cohort) -> None:
        super().check_cohort(cohort)
        if unknown := set(self.options.main_effects or ()) - set(known := cohort.stages[0].covariates.names):
            raise PlanError(f"`main_effects` names {quoted(sorted(unknown))}; it can use {quoted(known, 30)}.")
        if unknown := set(self.options.rule or ()) - set(names := ("Intercept", *cohort.stages[0].encoding.names)):
            raise PlanError(f"The given rule names {quoted(sorted(unknown))}; it can use {quoted(names, 30)}.")

    def describe(self, cohort: Cohort) -> str:
        names = {"ipwe": "inverse-probability-weighted", "nipwe": "normalised weighted", "aipwe": "doubly robust"}
        name = "aipwe" if self.options.too_large_to_improve(cohort) else str(self.options.estimator)
        estimator = f"the {names.get(name, 'improved doubly robust')} estimator (Pan and Zhao 2021)"
        if self.options.rule is not None:
            return f"A rule given in advance was valued by {estimator}, with a sandwich standard error."
        return (
            f"The linear rule that maximises {estimator} of the mean outcome was found by differential "
            f"evolution{', with smoothed decisions' * self.options.smooths}. Its coefficients have no scale and no intervals."
        )
