"""The options of penalized doubly robust regression (PDR)."""

from typing import Annotated, Literal

from ..forward.options import ForwardOptions
from ..options import ExposureMode, From, Variant


class PDROptions(ForwardOptions):
    """Penalized doubly robust rules for count and binary outcomes."""

    lasso_options = "initial", "tuning", "refit"

    name: Literal["pdr"] = "pdr"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` is the method exactly as published; the default mends its instability and dependence on units."""

    weights: Annotated[Literal["balanced", "paper"] | None, From("initial")] = None
    """The weights for counts: `balanced` balances the arms' expected counts. For binary outcomes the two are the same.
    Default: `balanced`, except in the paper's variant."""

    initial: Annotated[Literal["reweighted", "a_learning", "lasso", "ridge"] | None, From("initial")] = None
    """The estimate that sets the penalty factors: `reweighted` is the paper's PDR2, `a_learning` its PDR1.
    Default: `reweighted`, or on wide data `lasso` (`ridge` in the paper's variant)."""

    exposure: ExposureMode = "auto"
    """How follow-up time is used. `auto` models rates, weighted by follow-up over its mean in like patients of the arm.
    `rate` weights them equally, which is biased if an event can end follow-up. `offset` puts log follow-up in the
    baseline, which is not doubly robust if follow-up depends on the arm."""

    tuning: Annotated[Literal["criterion", "cv", "cv_1se"], From("select")] = "criterion"
    """How the penalty is chosen: an information criterion, or five-fold cross-validation at its minimum
    or one standard error from it."""

    refit: Annotated[bool | None, From("rule")] = None
    """Refit the selected terms without penalty. Default: yes, except in the paper's variant."""

    @property
    def balanced(self) -> bool:
        """Whether the weights for counts balance the arms' expected counts."""
        return not self.paper if self.weights is None else self.weights == "balanced"

    @property
    def refits(self) -> bool:
        """Whether the selected terms are refitted without penalty."""
        return not self.paper if self.refit is None else self.refit
