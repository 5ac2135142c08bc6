"""The options of Q-learning."""

from typing import Annotated, Literal

from ..options import From, MethodOptions, Variant


class QLearningOptions(MethodOptions):
    """Q-learning, plain or with a lasso, for continuous outcomes."""

    name: Literal["q_learning"] = "q_learning"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` is the comparator of the pdWOLS paper: covariates in their own units, and four folds."""

    penalty: Annotated[Literal["lasso", "none"], From("initial")] = "lasso"
    """`lasso` selects terms by cross-validation; `none` keeps them all."""

    refit: Annotated[bool, From("refit")] = False
    """Refit the selected terms without penalty."""

    pseudo_outcome: Annotated[Literal["regret", "maximum"] | None, From("refit")] = None
    """What an earlier stage is fitted to: the outcome plus the regret (the default), or the best fitted mean (the
    paper's variant), which loses any part of the earlier effect that this stage's model omits."""

    @property
    def uses_fitted_maximum(self) -> bool:
        """Whether an earlier stage is fitted to the best fitted mean, and not the outcome plus regret."""
        return self.paper if self.pseudo_outcome is None else self.pseudo_outcome == "maximum"

    @property
    def penalized(self) -> bool:
        """Whether the method selects among the candidates."""
        return self.penalty != "none"
