"""Linear algebra on one thread: faster at these sizes, and the same sums on any machine."""

from contextlib import AbstractContextManager
from functools import cache
from importlib import import_module
from typing import Any

from threadpoolctl import ThreadpoolController


@cache  # finding the libraries takes milliseconds
def _controller() -> ThreadpoolController:
    import_module("scipy.linalg")  # it has a BLAS of its own, and only a library that is loaded can be limited
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """A context in which BLAS uses one thread."""
    return _controller().limit(limits=1, user_api="blas")
