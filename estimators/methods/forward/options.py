"""The option `penalty` of the methods that select forward unless they are asked for a lasso."""

from typing import Annotated, ClassVar, Literal, Self

from ..options import From, MethodOptions


class ForwardOptions(MethodOptions):
    """Options of a method that has both kinds of selection."""

    lasso_options: ClassVar[tuple[str, ...]]  # setting one of these asks for the lasso

    penalty: Annotated[Literal["auto", "lasso", "none"], From("initial")] = "auto"
    """`auto` selects whole terms forward, and may add steps and bends at round thresholds. `lasso` is an adaptive
    lasso, which `auto` also becomes on wide data, in the paper's variant, or if an option of the lasso is set.
    `none` keeps every modifier."""

    @property
    def penalized(self) -> bool:
        """Whether the method selects among the candidates."""
        return self.penalty != "none"

    @property
    def selects_forward(self) -> bool:
        """Whether selection is forward, where the data allow a model with every candidate."""
        fields = type(self).model_fields
        tunes_lasso = any(getattr(self, name) != fields[name].default for name in self.lasso_options)
        return self.penalty == "auto" and not self.paper and not tunes_lasso

    def spelled_out(self) -> Self:
        if self.penalty == "auto" and not self.selects_forward:
            return self.model_copy(update={"penalty": "lasso"})
        return self
