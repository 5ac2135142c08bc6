"""An entry of the plan's `subgroups`."""

from itertools import pairwise
from typing import Any

from pydantic import field_validator, model_validator

from ..core.options import Options
from .names import Name


class Subgroup(Options):
    """A characteristic by which the protocol said that effects would be compared."""

    column: Name
    """Its column, known before the decision. If it may confound, list it among the terms too."""

    cuts: tuple[float, ...] = ()
    """For a number: where each group begins, so that [65, 75] gives under 65, 65 to under 75, and 75 or more."""

    @model_validator(mode="before")
    @classmethod
    def _expand_name(cls, given: Any) -> Any:
        return {"column": given} if isinstance(given, str | int) else given

    @field_validator("cuts")
    @classmethod
    def _require_increasing(cls, cuts: tuple[float, ...]) -> tuple[float, ...]:
        if any(low >= high for low, high in pairwise(cuts)):
            raise ValueError("the cuts must increase.")
        return cuts
