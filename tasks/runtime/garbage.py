"""Python's garbage collector, in the processes that are ours."""

import atexit
import gc
from collections.abc import Iterator
from contextlib import contextmanager

_NEW_OBJECTS_PER_COLLECTION = 50_000  # Python's own figure is 700


def collect_less_often() -> None:
    """Spare a process the repeated searches of Prefect's many long-lived objects, and the last ones as it exits.

    Arrays are freed as soon as they are unused, whatever this says. Large tables in cycles get `release_memory`.
    """
    gc.set_threshold(_NEW_OBJECTS_PER_COLLECTION)
    atexit.register(gc.freeze)


@contextmanager
def long_lived() -> Iterator[None]:
    """For a block of imports: what exists when it ends is never searched for garbage, then or later."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
