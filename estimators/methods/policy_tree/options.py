"""The options of a policy tree."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from ...core.scale import Scale
from ...spec.outcome import Outcome
from ..options import From, MethodOptions

_LEAST_LEAF = 20  # patients


class PolicyTreeOptions(MethodOptions):
    """A shallow decision tree that maximises the doubly robust value."""

    name: Literal["policy_tree"] = "policy_tree"  # pyright: ignore[reportIncompatibleVariableOverride]

    variant: ClassVar[str] = "default"  # pyright: ignore[reportIncompatibleVariableOverride]

    depth: Annotated[Annotated[int, Field(ge=1, le=5)] | None, From("tune")] = None
    """The most questions that are asked of a patient. Default: from 0 to 3, by cross-validation."""

    least_leaf: Annotated[Annotated[int, Field(ge=1)] | None, From("tune")] = None
    """The fewest patients in a leaf. Default: half the square root of their number, and at least 20."""

    cutoff: Annotated[float, From("tune")] = 0.0
    """The same as a `cost`, since a tree's effects are in the outcome's units. It may be negative."""

    capacity: Annotated[Annotated[float, Field(gt=0, lt=1)] | None, From("tune")] = None
    """The largest share of patients who can be given an arm other than the reference. It enters the search."""

    cost: Annotated[Annotated[float, Field(ge=0)], From("tune")] = 0.0
    """The least absolute benefit that is worth leaving the reference arm for. It enters the search."""

    def least_leaf_among(self, n_patients: int) -> int:
        """The fewest of so many patients in a leaf."""
        return self.least_leaf or max(_LEAST_LEAF, round(n_patients**0.5 / 2))

    def scale(self, outcome: Outcome) -> Scale:
        """A difference in means, risks or rates."""
        return outcome.difference_scale
