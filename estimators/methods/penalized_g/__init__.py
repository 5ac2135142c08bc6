"""Penalized G-estimation for outcomes repeated at every visit (Jaman et al.)."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from ...api.estimator import Estimator
from ...data.cohort import Cohort
from ...data.nonlinear_terms import Baseline
from ...data.stage_design import StageDesign
from ...spec.specification import OutcomeType
from ..method import From, GridSize, Method, Variant
from ..steps import Steps
from .correlation import Structure
from .steps import PenalizedGSteps

__all__ = ["PenalizedG", "PenalizedGMethod"]


class PenalizedGMethod(Method):
    """Penalized G-estimation, for a continuous outcome at each of a patient's visits."""

    title: ClassVar = "Penalized G-estimation"
    outcome_types: ClassVar = ("continuous",)
    for_visits: ClassVar = True

    name: Literal["penalized_g"] = "penalized_g"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` is the published algorithm. The default is free of units, and allows for feedback."""

    penalty: Annotated[Literal["scad", "mcp", "none"], From("initial")] = "scad"
    """The penalty that selects modifiers; `none` keeps them all."""

    correlation: Annotated[Structure, From("initial")] = "exchangeable"
    """The working correlation between a patient's visits. It affects precision, not validity."""

    fixed_correlation: Annotated[Annotated[float, Field(ge=0, le=0.99)] | None, From("initial")] = None
    """A value for the working correlation. Default: estimated from the residuals."""

    baseline: Baseline | None = None
    """The form of the treatment-free model in continuous covariates.
    Default: `squares` (`linear` in the paper's variant)."""

    grid_size: GridSize = None
    """The number of penalties tried. Default: 100."""

    dric: Annotated[Literal["package", "paper", "tripled"], From("path")] = "package"
    """In the paper's variant, the criterion's price per term: the authors' package's, as printed, or tripled."""

    refit: Annotated[bool | None, From("refit")] = None
    """Refit the selected terms without penalty. Default: yes, except in the paper's variant."""

    @model_validator(mode="after")
    def _options_fit_the_variant(self) -> Self:
        if self.dric != "package" and not self.paper:
            raise ValueError("dric belongs to the paper's algorithm; add `variant: paper`.")
        return self

    @property
    def baseline_form(self) -> Baseline:
        return self.baseline or ("linear" if self.paper else "squares")

    @property
    def refits(self) -> bool:
        return not self.paper if self.refit is None else self.refit

    def steps(self, decision: StageDesign, seed: int) -> Steps:
        return PenalizedGSteps(self, decision, seed)

    def two_arms_only(self, cohort: Cohort) -> str | None:
        return "Penalized G-estimation"

    def describe(self, cohort: Cohort) -> str:
        weights = "two-sided" if self.paper or self.correlation == "unstructured" else "past-only"
        return (
            "Effects on the same visit's outcome were estimated by doubly robust G-estimation (Jaman et al.), with an "
            f"{self.correlation} working correlation and {weights} weights. "
        ) + self.describe_selection(f"the {self.penalty.upper()} penalty", False, self.refits)


class PenalizedG(Estimator, PenalizedGMethod):
    """Treatment rules from every visit of each patient. `fit` needs `id` and `time`.

    Estimand: the effect of a visit's treatment on that visit's outcome, given the history h, psi'(1, h).
    Consistent if that form is right, and so is either the propensity model or the treatment-free model.
    """

    outcome: OutcomeType = "continuous"
    """The kind of outcome."""
