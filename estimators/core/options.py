"""The base of every set of options. One declaration serves the plan, Python, the UI form and the docs."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from .errors import PlanError, quoted, suggestion

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class OptionsType(ModelMetaclass):
    """Makes a bad option a `PlanError`. In `__init__` this would also cut short the report on a whole plan."""

    if not TYPE_CHECKING:  # type checkers keep the signature that the fields imply

        def __call__(cls, /, *args: Any, **options: Any) -> Any:
            with plan_errors():
                return super().__call__(*args, **options)


class Options(BaseModel, metaclass=OptionsType):
    """Frozen, documented by attribute docstrings, and strict about unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        unknown = [key for key in given if key not in cls.model_fields] if isinstance(given, dict) else []
        if unknown:
            valid = f" Valid keys: {quoted(cls.model_fields, 30)}."
            hints = (f"unknown key '{key}'.{suggestion(str(key), cls.model_fields) or valid}" for key in unknown)
            raise ValueError(" ".join(hints))
        return given

    @classmethod
    def parse(cls, given: Any) -> Self:
        """These options from a dict, or a `PlanError` that lists every fault."""
        with plan_errors():
            return cls.model_validate(given)


@contextmanager
def plan_errors() -> Iterator[None]:
    """Turn pydantic's report into a `PlanError` with one line per fault."""
    try:
        yield
    except ValidationError as error:
        faults = error.errors()
        lines = dict.fromkeys(_located(fault) for fault in faults if not _is_side_effect(fault, faults))
        raise PlanError("\n".join(lines)) from None


def _is_side_effect(fault: Any, faults: list[Any]) -> bool:
    """pydantic also calls a list too short when its items are at fault, which would only mislead."""
    place = fault["loc"]
    within = [other for other in faults if other is not fault and other["loc"][: len(place)] == place]
    return fault["type"] == "too_short" and bool(within)


def _located(fault: Any) -> str:
    """One fault, after the path of its key. Positions in lists count from 1."""
    path = ".".join(str(part + 1) if isinstance(part, int) else part for part in fault["loc"])
    return f"{path}: {_explained(fault)}" if path else _explained(fault)


def _explained(fault: Any) -> str:
    """One of pydantic's faults, in the terms of a plan."""
    match fault["type"]:
        case "missing":
            return "this key is required."
        case "string_type" if fault["input"] is None:
            return "this key is empty; fill it in."
        case "literal_error" if fault["input"] is None:
            return f"this key is empty; choose {fault['ctx']['expected']}."
        case "model_type" | "model_attributes_type":
            return "expected keys and values here, as in {key: value}."
        case "tuple_type":
            return "expected a list here, as in [a, b]."
        case "literal_error":
            return _not_a_choice(fault["input"], fault["ctx"]["expected"])
        case "union_tag_invalid":
            return _not_a_choice(fault["ctx"]["tag"], fault["ctx"]["expected_tags"])
    return fault["msg"].removeprefix("Value error, ")


def _not_a_choice(given: object, choices: str) -> str:
    """`choices` is pydantic's listing of them, each in quotes."""
    valid = re.findall(r"'([^']*)'", choices)
    return f"{given!r} is not one of {choices}.{suggestion(str(given), valid)}"
