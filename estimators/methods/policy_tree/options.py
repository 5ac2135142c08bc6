"""The options of a policy tree."""

from typing import Annotated, Literal

from pydantic import Field

from ..options import From, MethodOptions, OnlyVariant

_LEAST_LEAF = 20  # patients
_LEAST_LEAF_SHARE = 0.025


class PolicyTreeOptions(MethodOptions):
    """A shallow decision tree that maximises the doubly robust value."""

    name: Literal["policy_tree"] = "policy_tree"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: OnlyVariant = "default"  # pyright: ignore[reportIncompatibleVariableOverride]
    """There is only one."""

    depth: Annotated[Annotated[int, Field(ge=1, le=5)] | None, From("select")] = None
    """The most questions that are asked of a patient. Default: from 0 to 3, by cross-validation."""

    least_leaf: Annotated[Annotated[int, Field(ge=1)] | None, From("select")] = None
    """The fewest patients in a leaf. Default: 2.5% of them, and at least 20."""

    def least_leaf_among(self, n_patients: int) -> int:
        """The fewest of so many patients in a leaf."""
        return self.least_leaf or max(_LEAST_LEAF, round(_LEAST_LEAF_SHARE * n_patients))
