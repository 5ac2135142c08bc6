"""The options of A-learning."""

from typing import Annotated, Literal

from ..options import ExposureMode, From, MethodOptions, Variant


class ALearningOptions(MethodOptions):
    """A-learning, which for continuous outcomes is G-estimation."""

    name: Literal["a_learning"] = "a_learning"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` poses the Dantzig selector as ITRSelect does, with bounds on the sum of absolute coefficients that
    are in the outcome's units."""

    penalty: Annotated[Literal["dantzig", "none"] | None, From("initial")] = None
    """Default: `dantzig` for continuous outcomes. Counts and binary outcomes keep every modifier."""

    exposure: ExposureMode = "auto"
    """How follow-up time is used. `auto` models rates, weighted by follow-up over its mean in like patients of the arm.
    `rate` weights them equally, which is biased if an event can end follow-up. `offset` puts log follow-up in the
    baseline, which is not doubly robust if follow-up depends on the arm."""

    tuning: Annotated[Literal["criterion", "concordance"] | None, From("select")] = None
    """BIC (the default), or the concordance criterion (the paper's variant), which needs a correct
    propensity model."""

    refit: Annotated[bool, From("rule")] = True
    """Refit the selected modifiers without penalty."""

    @property
    def concordance(self) -> bool:
        """Whether λ is chosen by the concordance criterion, and not by BIC."""
        return self.paper if self.tuning is None else self.tuning == "concordance"

    @property
    def penalized(self) -> bool:
        """Whether the method selects among the candidates."""
        return self.penalty != "none"
