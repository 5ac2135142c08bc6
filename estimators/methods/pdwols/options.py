"""The options of penalized dynamic weighted least squares (pdWOLS)."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ..forward.options import ForwardOptions
from ..options import From, Variant

_DEFAULT_ALPHA = 0.5


class PDWOLSOptions(ForwardOptions):
    """Penalized dynamic weighted least squares, for continuous outcomes."""

    lasso_options = "penalize_main_effects", "centre_treatment", "tuning", "refit"

    name: Literal["pdwols"] = "pdwols"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` is the published product form of strong heredity. The default is convex, and free of units."""

    weights: Annotated[Literal["overlap", "ipw"], From("initial")] = "overlap"
    """Balancing weights: overlap weights, or the inverse propensity."""

    penalize_main_effects: Annotated[bool, From("path")] = True
    """False keeps every main effect, so that no weak confounder is dropped."""

    centre_treatment: Annotated[bool, From("path")] = True
    """In the default variant, centre the arms' coding; with two arms the reference then has no bearing on selection."""

    alpha: Annotated[float, Field(gt=0, lt=1), From("path")] = _DEFAULT_ALPHA
    """In the paper's variant, the share of the penalty that falls on interactions."""

    adaptive: Annotated[bool, From("path")] = False
    """In the paper's variant, use the adaptive weights of its theory. Its tables use none."""

    standardize: Annotated[bool, From("path")] = False
    """In the paper's variant, standardise covariates and outcome first. Its tables do not."""

    tuning: Annotated[Literal["criterion", "cv"] | None, From("select")] = None
    """BIC of the refitted model, or cross-validation in five folds (four in the paper's variant, where it is
    the default)."""

    refit: Annotated[bool | None, From("rule")] = None
    """Refit the selected terms without penalty. Default: yes after BIC, no after cross-validation."""

    @model_validator(mode="after")
    def _options_fit_the_variant(self) -> Self:
        sets_paper_options = self.alpha != _DEFAULT_ALPHA or self.adaptive or self.standardize
        if sets_paper_options and not self.paper:
            raise ValueError("alpha, adaptive and standardize belong to the paper's form; add `variant: paper`.")
        return self

    @property
    def cross_validates(self) -> bool:
        """Whether λ is chosen by cross-validation, and not by BIC."""
        return self.paper if self.tuning is None else self.tuning == "cv"

    @property
    def refits(self) -> bool:
        """Whether the selected terms are refitted without penalty."""
        return not self.cross_validates if self.refit is None else self.refit
