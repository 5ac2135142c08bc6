"""Python's garbage collector, in the processes that are ours."""

import gc

_NEW_OBJECTS_PER_COLLECTION = 50_000  # Python's own figure is 700


def collect_less_often() -> None:
    """Spare a process the repeated searches of Prefect's many long-lived objects, a tenth of a short run's time.

    Arrays are freed as soon as they are unused, whatever this says. Large tables in cycles get `release_memory`.
    """
    gc.set_threshold(_NEW_OBJECTS_PER_COLLECTION)
