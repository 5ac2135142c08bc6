"""The options of the R-learner."""

from typing import Literal

from ..options import MethodOptions, OnlyVariant


class RLearnerOptions(MethodOptions):
    """A flexible rule, from a stack of a constant, a linear, an additive and a boosted model of the effect."""

    name: Literal["r_learner"] = "r_learner"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: OnlyVariant = "default"  # pyright: ignore[reportIncompatibleVariableOverride]
    """There is only one."""
