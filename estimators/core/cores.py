"""How a step uses the processor: its parts, such as a stack's folds, share idle cores, and BLAS keeps to one."""

import logging
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (it has a BLAS of its own, and only a library that is loaded can be limited)
from threadpoolctl import ThreadpoolController

from .arrays import row_chunks

T = TypeVar("T")
R = TypeVar("R")

_MOST_AT_ONCE = 5  # each part needs memory
_SEGMENT_ROWS = 2**17

progress = logging.getLogger("blipflow.progress")
_n_cores: ContextVar[int] = ContextVar("n_cores", default=0)  # 0 but in a flow's step that runs alone


@contextmanager
def granted(n_cores: int) -> Iterator[None]:
    """Let the step that runs in this block use so many cores, and report on its parts."""
    token = _n_cores.set(n_cores)
    try:
        yield
    finally:
        _n_cores.reset(token)


def in_parts(function: Callable[[T], R], parts: Iterable[T], name: str = "") -> list[R]:
    """A function of each part, in order. No part may change what another reads, so that the cores change nothing.

    With a `name`, such as "additive fits", the step's progress shows how many are done.
    """
    parts = list(parts)
    n_cores = min(_n_cores.get(), _MOST_AT_ONCE)
    results: list[R] = []
    with granted(0), ThreadPoolExecutor(max(n_cores, 1)) as threads:
        context = copy_context()  # numpy keeps its handling of floating-point errors there
        in_threads = n_cores > 1 and len(parts) > 1
        pending = (
            threads.map(lambda part: context.copy().run(function, part), parts) if in_threads else map(function, parts)
        )
        for result in pending:
            results.append(result)
            if n_cores and name:
                progress.info("%d of %d %s", len(results), len(parts), name, extra={"status": "part"})
    return results


def by_segment(function: Callable[[slice], R], n_rows: int) -> list[R]:
    """A function of each long slice of many rows. The slices owe nothing to the cores, and so neither do sums."""
    if n_rows <= _SEGMENT_ROWS:
        return [function(slice(0, n_rows))]
    return in_parts(function, row_chunks(n_rows, _SEGMENT_ROWS))


@cache  # finding the libraries takes milliseconds
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """A context in which BLAS uses one thread, which is faster at these sizes and gives the same sums anywhere."""
    return _controller().limit(limits=1, user_api="blas")
