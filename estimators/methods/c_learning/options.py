"""The options of C-learning."""

from typing import Annotated, Literal

from ..options import From, MethodOptions, Variant


class CLearningOptions(MethodOptions):
    """A linear rule by weighted classification of doubly robust contrasts, for two arms."""

    name: Literal["c_learning"] = "c_learning"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` is the comparator of the PDR paper, as far as that describes it: simple nuisance models, and forward
    selection on the weighted error itself. The default minimises a logistic loss, which is steadier."""

    penalty: Annotated[Literal["forward", "lasso", "none"], From("path")] = "forward"
    """`forward` adds modifiers one by one (Zhang and Zhang 2018), `lasso` penalizes the loss (Zhang and Zhang 2022),
    and `none` keeps them all."""

    @property
    def penalized(self) -> bool:
        """Whether the method selects among the candidates."""
        return self.penalty != "none"
