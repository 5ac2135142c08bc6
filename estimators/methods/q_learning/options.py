"""The options of Q-learning."""

from typing import Annotated, Literal

from ...spec.specification import Stacking
from ..options import From, MethodOptions, Variant


class QLearningOptions(MethodOptions):
    """Q-learning, by least squares, a lasso or kernel regression, for continuous outcomes and survival."""

    name: Literal["q_learning"] = "q_learning"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: Variant = "default"
    """`paper` is the comparator of the pdWOLS paper: covariates in their own units, and four folds."""

    model: Annotated[Literal["linear", "kernel"], From("treatment model")] = "linear"
    """`kernel` is Nadaraya-Watson regression within each arm, the QL-KR of Pan and Zhao (2021). It takes one decision,
    and selects nothing."""

    penalty: Annotated[Literal["lasso", "none"], From("initial")] = "lasso"
    """`lasso` selects terms by cross-validation; `none` keeps them all."""

    refit: Annotated[bool, From("rule")] = False
    """Refit the selected terms without penalty."""

    pseudo_outcome: Annotated[Literal["regret", "maximum"] | None, From("rule")] = None
    """What an earlier stage is fitted to: the outcome plus the regret (the default), or the best fitted mean (the
    paper's variant), which loses any part of the earlier effect that this stage's model omits."""

    @property
    def uses_fitted_maximum(self) -> bool:
        """Whether an earlier stage is fitted to the best fitted mean, and not the outcome plus regret."""
        return self.paper if self.pseudo_outcome is None else self.pseudo_outcome == "maximum"

    @property
    def baseline_stacking(self) -> Stacking | None:
        """Kernel regression has no treatment-free model for a stack to join."""
        return None if self.model == "kernel" else super().baseline_stacking

    @property
    def penalized(self) -> bool:
        """Whether the method selects among the candidates."""
        return self.penalty != "none"
