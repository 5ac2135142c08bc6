"""Value search: the linear rule with the best estimated mean outcome (Pan and Zhao 2021)."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from ...api.estimator import Estimator
from ...core.errors import PlanError, quoted
from ...data.cohort import Cohort
from ...data.stage_design import StageDesign
from ...spec.specification import OutcomeType, Specification
from ..method import From, Method, Variant
from ..steps import Steps
from .estimators import Name
from .objective import MOST_STORED
from .steps import SearchSteps

__all__ = ["ValueSearch", "ValueSearchMethod"]


class ValueSearchMethod(Method):
    """A search for the linear rule with the best estimated value. It keeps every modifier."""

    title: ClassVar = "Value search"
    outcome_types: ClassVar = ("continuous", "count", "binary", "survival")
    several_stages: ClassVar = False

    name: Literal["value_search"] = "value_search"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` is Aug-Improved-DR as published: `opt4`, a pilot of the outcome itself, and no smoothing or guard."""

    penalty: Literal["none"] = "none"
    """Value search selects nothing."""

    estimator: Annotated[Name | None, From("initial")] = None
    """Of the value: inverse-probability weighted (`ipwe`), normalised (`nipwe`), augmented (`aipwe`), or improved:
    `opt1` and `opt2` for a known propensity, `opt3` and `opt4` for an estimated one, the even ones with a kernel
    pilot. Default: `opt1` or `opt3`, and `aipwe` on large data (`opt2` or `opt4` in the paper's variant)."""

    main_effects: tuple[str, ...] | None = None
    """The columns whose main effects are in the outcome model. Default: every modifier and confounder."""

    pilot: Annotated[Literal["residuals", "outcome"] | None, From("initial")] = None
    """What the kernel smooths. Default: least-squares `residuals` (`outcome` in the paper's variant)."""

    bandwidth: Annotated[Annotated[float, Field(gt=0)] | None, From("initial")] = None
    """The multiple of the kernel's usual bandwidth. Default: by leave-one-out error."""

    smooth: Annotated[bool | None, From("refit")] = None
    """Search with soft decisions, and reject rules that few patients followed. Default: for improved estimators,
    except in the paper's variant."""

    population: Annotated[Annotated[int, Field(ge=10, le=10_000)] | None, From("refit")] = None
    """Rules in the search. Default: 50 when smoothed, else 100."""

    generations: Annotated[Annotated[int, Field(ge=1, le=100_000)] | None, From("refit")] = None
    """Rounds of the search. Default: 40 when smoothed, else 150, and that again for every ten terms."""

    rule: dict[str, float] | None = None
    """A rule to value in place of a search, such as a guideline: treat when `Intercept` plus each named modifier
    times its number is above 0."""

    @property
    def smooths(self) -> bool:
        usual = not self.paper and (self.estimator is None or self.estimator.startswith("opt"))
        return usual if self.smooth is None else self.smooth

    @property
    def residual_pilot(self) -> bool:
        return not self.paper if self.pilot is None else self.pilot == "residuals"

    def estimator_for(self, estimated: bool) -> Name:
        usual: tuple[Name, ...] = "opt1", "opt2", "opt3", "opt4"
        return self.estimator or usual[2 * estimated + self.paper]

    def steps(self, decision: StageDesign, seed: int) -> Steps:
        return SearchSteps(self, decision, seed)

    def too_large_to_improve(self, cohort: Cohort) -> bool:
        """An improved estimator refits the outcome model for every rule, from each row's products of its columns."""
        stage = cohort.stages[0]
        propensity = len((stage.propensity_covariates or stage.covariates).names) * (stage.known_propensity is None)
        columns = len(stage.covariates.names) + len(stage.forced) + propensity + 4
        by_default = self.estimator is None and self.rule is None and not self.paper
        return by_default and len(cohort) * columns**2 / 2 > MOST_STORED

    def scale(self, cohort: Cohort) -> str:
        return "rule index"

    def has_scale(self, outcome: str) -> bool:
        return False

    @property
    def learns(self) -> bool:
        return self.rule is None

    def check(self, specification: Specification) -> None:
        super().check(specification)
        if self.estimator_for(estimated=True) not in ("opt2", "opt4"):
            self.refuse_unused("without a kernel pilot (`estimator: opt2` or `opt4`)", "pilot", "bandwidth")
        if self.rule is not None:
            self.refuse_unused("on a given rule", "population", "generations", "capacity", "cutoff_quantile")

    def two_arms_only(self, cohort: Cohort) -> str | None:
        return "Value search"

    def check_cohort(self, cohort: Cohort) -> None:
        super().check_cohort(cohort)
        if unknown := set(self.main_effects or ()) - set(known := cohort.stages[0].covariates.names):
            raise PlanError(f"`main_effects` names {quoted(sorted(unknown))}; it can use {quoted(known, 30)}.")
        if unknown := set(self.rule or ()) - set(names := ("Intercept", *cohort.stages[0].encoding.names)):
            raise PlanError(f"The given rule names {quoted(sorted(unknown))}; it can use {quoted(names, 30)}.")

    def describe(self, cohort: Cohort) -> str:
        names = {"ipwe": "inverse-probability-weighted", "nipwe": "normalised weighted", "aipwe": "doubly robust"}
        name = "aipwe" if self.too_large_to_improve(cohort) else str(self.estimator)
        estimator = f"the {names.get(name, 'improved doubly robust')} estimator (Pan and Zhao 2021)"
        if self.rule is not None:
            return f"A rule given in advance was valued by {estimator}, with a sandwich standard error."
        return (
            f"The linear rule that maximises {estimator} of the mean outcome was found by differential "
            f"evolution{', with smoothed decisions' * self.smooths}. Its coefficients have no scale and no intervals."
        )


class ValueSearch(Estimator, ValueSearchMethod):
    """The best rule of the form "treat when eta'(1, x) > 0", whatever form the effect itself has.

    The doubly robust estimators are consistent if either the propensity model or the outcome model is right.
    """

    outcome: OutcomeType = "continuous"
    """The kind of outcome."""
