"""Making errors and warnings speak of the user's own call."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

from ..core.errors import PlanError, suggestion

P = ParamSpec("P")
R = TypeVar("R")


def naming_unknown_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Makes a misspelt keyword a `PlanError` that suggests the right one, like any other bad option."""
    valid = list(inspect.signature(function).parameters)

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in valid:
                raise PlanError(f"`{function.__name__}` has no argument '{name}'.{suggestion(name, valid)}")
        return function(*args, **kwargs)

    return checked


def callers_stack_level() -> int:
    """The `stacklevel` at which a warning from this package points to the line that called into it."""
    package = Path(__file__).parent
    frame = inspect.currentframe()
    level = 0
    while frame and Path(frame.f_code.co_filename).parent == package:
        frame = frame.f_back
        level += 1
    return level
