"""Work that is put off until it is needed."""

import functools
from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    cached_property = functools.cached_property
else:

    class cached_property(functools.cached_property):
        """The standard one, as Python 3.12 has it. That of 3.11 locks all instances at once, so folds take turns."""

        def __get__(self, instance: object, owner: type | None = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


def imported_at_first_call(module: str, name: str) -> Callable[..., Any]:
    """A stand-in for a library's function, for a library that is slow to import."""
    real = functools.cache(lambda: getattr(import_module(module), name))

    def stand_in(*args: Any, **kwargs: Any) -> Any:
        return real()(*args, **kwargs)

    return stand_in
