"""The options of C-learning."""

from typing import Annotated, Literal

from pydantic import Field

from ...core.scale import Scale
from ...spec.outcome import Outcome
from ..options import From, MethodOptions, Variant


class CLearningOptions(MethodOptions):
    """A linear rule by weighted classification of doubly robust contrasts, for two arms."""

    name: Literal["c_learning"] = "c_learning"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` is the comparator of the PDR paper, as far as that describes it: simple nuisance models, and forward
    selection on the weighted error itself. The default minimises a logistic loss, which is steadier."""

    penalty: Annotated[Literal["forward", "lasso", "none"], From("tune")] = "forward"
    """`forward` adds modifiers one by one (Zhang and Zhang 2018), `lasso` penalizes the loss (Zhang and Zhang 2022),
    and `none` keeps them all."""

    cost: Annotated[Annotated[float, Field(ge=0)], From("tune")] = 0.0
    """The least absolute benefit that is worth leaving the reference arm for. It is taken off the contrasts."""

    capacity: Annotated[Annotated[float, Field(gt=0, lt=1)] | None, From("tune")] = None
    """The largest share of patients who can be given the other arm. The cost is raised until about so many are."""

    @property
    def penalized(self) -> bool:
        """Whether the method selects among the candidates."""
        return self.penalty != "none"

    def scale(self, outcome: Outcome) -> Scale:
        """Only the sign of the rule's index has a meaning."""
        return Scale.RULE_INDEX
