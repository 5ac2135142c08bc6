"""The name of a column or a term, as a plan gives it."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field


def _as_name(value: Any) -> Any:
    """YAML reads a column called 2019 as a number."""
    return str(value) if type(value) is int else value


Name = Annotated[str, BeforeValidator(_as_name), Field(min_length=1)]
