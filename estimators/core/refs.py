"""References to results, which is how the steps of the pipeline pass them on."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar

P = ParamSpec("P")
T_co = TypeVar("T_co", covariant=True)
U = TypeVar("U")


class Ref(ABC, Generic[T_co]):
    """A value that is loaded only if somebody needs it. It may be in memory, or in the flow's cache."""

    @abstractmethod
    def load(self) -> T_co:
        """The value."""

    def derived(self, make: Callable[Concatenate[T_co, P], U], *args: P.args, **kwargs: P.kwargs) -> U:
        """`make(value, ...)`. A reference may remember the latest such result, as many steps ask for the same."""
        return make(self.load(), *args, **kwargs)


class InMemory(Ref[T_co]):
    """A value that is at hand."""

    def __init__(self, value: T_co) -> None:
        self._value = value
        self._latest: tuple[object, Any] | None = None

    def load(self) -> T_co:
        return self._value

    def derived(self, make: Callable[Concatenate[T_co, P], U], *args: P.args, **kwargs: P.kwargs) -> U:
        request = make, args, kwargs
        latest = self._latest  # another thread may replace it
        if latest is None or latest[0] != request:
            latest = self._latest = request, make(self._value, *args, **kwargs)
        return latest[1]
