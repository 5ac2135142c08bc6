"""Format versions of a plan. A version fixes the defaults, so that a stored plan gives its numbers for ever."""

from dataclasses import dataclass
from typing import Any, Literal, TypeVar

from pydantic import BaseModel

FormatVersion = Literal[1, 2]
LATEST_FORMAT: FormatVersion = 2

ModelT = TypeVar("ModelT", bound=BaseModel)


@dataclass(frozen=True)
class InFormat1:
    """Marks an option whose default was another in format 1."""

    default: Any


def format_1_defaults(model: type[BaseModel]) -> dict[str, Any]:
    """The options whose defaults have moved, with what those were."""
    fields = model.model_fields.items()
    return {name: mark.default for name, field in fields for mark in field.metadata if isinstance(mark, InFormat1)}


def in_format(options: ModelT, version: FormatVersion) -> ModelT:
    """The options, with that version's default for each one that was left out."""
    if version == LATEST_FORMAT:
        return options
    defaults = format_1_defaults(type(options))
    return options.model_copy(update={name: defaults[name] for name in defaults.keys() - options.model_fields_set})
