"""The options of the R-learner."""

from typing import ClassVar, Literal

from ...core.scale import Scale
from ...spec.outcome import Outcome
from ..options import MethodOptions


class RLearnerOptions(MethodOptions):
    """A flexible rule, from a stack of a constant, a linear, an additive and a boosted model of the effect."""

    name: Literal["r_learner"] = "r_learner"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: ClassVar[str] = "default"  # pyright: ignore[reportIncompatibleVariableOverride]

    def scale(self, outcome: Outcome) -> Scale:
        """A difference in means, risks or rates."""
        return outcome.difference_scale
