"""Names and values, as a plan gives them."""

from datetime import date
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ..columns.labels import Label


class Spelt:
    """Marks a number that a plan's file spells in a way of its own, such as 0389 or 250.00."""

    spelling: str


def as_name(value: Any) -> Any:
    """YAML reads a column called 2019 as a number."""
    if isinstance(value, Spelt):
        return value.spelling
    return str(value) if type(value) is int else value


def as_value(value: Any) -> Any:
    """A value as the plan spells it. YAML reads the code 0389 as the number 389, which may be another code."""
    if isinstance(value, Spelt):
        return value.spelling
    return value.isoformat() if isinstance(value, date) else value


Name = Annotated[str, BeforeValidator(as_name), Field(min_length=1)]
Value = Annotated[Label, BeforeValidator(as_value)]  # of a column: a word, a number, a code or a date
