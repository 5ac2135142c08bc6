"""How many of a step's chunks this machine can work on at once."""

from contextlib import suppress
from pathlib import Path

import psutil

_BYTES_PER_CELL = 40  # what one fit needs beside the data, which threads share


def threads_that_fit(n_cores: int, cells: int) -> int:
    """A thread per core, or fewer if memory is short for data of that many cells; at least one."""
    fit_in_memory = _free_memory() // (_BYTES_PER_CELL * max(cells, 1))
    return max(min(n_cores, fit_in_memory), 1)


def _free_memory() -> int:
    """The bytes free on the machine, or fewer inside a container with a limit."""
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss)
    return free
