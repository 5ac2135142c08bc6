"""An entry of the plan's `negative_controls`."""

from typing import Any, Literal

from pydantic import model_validator

from ..core.options import Options
from .names import Name

ControlType = Literal["continuous", "count", "binary"]


class NegativeControl(Options):
    """An outcome that treatment cannot have changed, but that shares the real outcome's hidden causes."""

    column: Name
    """Its column, which must not be a covariate. Where it is missing, the other rows are weighted."""

    type: ControlType | None = None
    """Default: `binary` if it is only ever 0 or 1, else `continuous`."""

    @model_validator(mode="before")
    @classmethod
    def _expand_name(cls, given: Any) -> Any:
        return {"column": given} if isinstance(given, str | int) else given
