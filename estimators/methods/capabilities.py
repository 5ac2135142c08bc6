"""What a method can do, whatever its options."""

from dataclasses import dataclass
from typing import Literal, get_args

from ..core.errors import PlanError, listed
from ..spec.outcome import OutcomeType
from ..spec.specification import Specification

EVERY_OUTCOME: tuple[OutcomeType, ...] = get_args(OutcomeType)


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """The designs that a method takes, and what the shared steps may assume of it."""

    outcome_types: tuple[OutcomeType, ...]
    several_stages: bool = True
    visits: bool = False  # whether it takes one row per visit, in place of one per patient
    subgroup_validation: Literal["none", "splits", "bootstrap"] = "none"  # unless the plan says otherwise
    # Whether, unpenalized and for a continuous outcome, a weight of k gives the same fit as k copies of a row.
    # The bootstrap then reweights one design, and does not build another for each replicate.
    weights_equal_copies: bool = False

    def require(self, name: str, specification: Specification) -> None:
        """Refuse a design that the method of this name does not take."""
        if len(specification.stages) > 1 and not self.several_stages:
            raise PlanError(f"The method {name} is for one decision. For several, leave the method out.")
        if self.visits and not specification.time:
            raise PlanError(f"The method {name} needs one row per visit. Give the patient's `id` and the `time`.")
        if specification.time and not self.visits:
            raise PlanError(f"The method {name} needs one row per patient. For visits, use penalized_g.")
        if specification.outcome.type not in self.outcome_types:
            raise PlanError(
                f"The method {name} is for {listed(list(self.outcome_types))} outcomes, and this one "
                f"is {specification.outcome.type}. Choose another method, or leave it out for the default."
            )
