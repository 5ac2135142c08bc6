"""What `help()` and an editor show of an estimator: its options, written from their one declaration."""

import inspect
import textwrap
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

_FIRST = "outcome", "better"
_LAST = "cost", "cutoff", "capacity", "cutoff_quantile", "seed"


def settable_options(model: type[BaseModel]) -> dict[str, FieldInfo]:
    """The options in the order that a user needs them. The method's `name` is fixed by the class."""
    own = [name for name in model.model_fields if name not in (*_FIRST, *_LAST, "name")]
    return {name: model.model_fields[name] for name in (*_FIRST, *own, *_LAST)}


def plain_signature(model: type[BaseModel]) -> inspect.Signature:
    """Keywords and their defaults, without the annotations that only pydantic can read."""
    parameters = []
    for name, field in settable_options(model).items():
        default = inspect.Parameter.empty if field.is_required() else field.get_default(call_default_factory=True)
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default))
    return inspect.Signature(parameters)


def with_parameters(model: type[BaseModel]) -> str:
    """The class's docstring, with a numpydoc section on its options before its examples."""
    lines = ["Parameters", "----------"]
    for name, field in settable_options(model).items():
        default = "" if field.is_required() else f", default {field.get_default(call_default_factory=True)!r}"
        lines.append(f"{name} : {_type_in_words(field.annotation)}{default}")
        description = " ".join((field.description or "").split())
        lines += textwrap.wrap(description, 100, initial_indent="    ", subsequent_indent="    ")
    summary, heading, examples = inspect.cleandoc(model.__doc__ or "").partition("Examples\n--------")
    return "\n\n".join(filter(None, [summary.rstrip(), "\n".join(lines), heading + examples]))


def _type_in_words(annotation: Any) -> str:
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin is Annotated:
        return _type_in_words(arguments[0])
    if origin is Literal:
        return "{" + ", ".join(map(repr, arguments)) + "}"
    if origin in (Union, UnionType):
        return " or ".join(_type_in_words(argument) for argument in arguments if argument is not NoneType)
    return (origin or annotation).__name__.lower()
