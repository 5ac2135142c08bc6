"""The options of penalized G-estimation."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ...data.covariates import Baseline
from ..options import BaselineChoice, ExposureMode, From, MethodOptions, Variant
from .correlation import Structure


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
    def penalized(self) -> bool:
        """Whether the method selects among the candidates."""
        return self.penalty != "none"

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
