"""Where a step computes: in this process, or in a worker of Dask's."""

import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from ...estimators.core.cores import one_thread
from ..storage.versions import fingerprint

Place = Callable[..., Any]  # runs a function on its arguments, somewhere


class Here:
    """The place that is this very thread. From its first step until `resources` close, BLAS has one thread.

    Limiting BLAS means loading it, which a run that finds every step in the cache is spared.
    """

    def __init__(self, resources: ExitStack) -> None:
        self._resources = resources
        self._lock = threading.Lock()
        self._is_limited = False

    def __call__(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with self._lock:
            if not self._is_limited:
                self._resources.enter_context(one_thread())
                self._is_limited = True
        return step(*args, **kwargs)


def as_worker(code: str, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Run a step in a worker, unless its code differs from the flow's, whose fingerprint is `code`."""
    if fingerprint() != code:
        raise OSError("A worker has another version of blipflow or of its libraries. Install the same everywhere.")
    one_thread()  # for good: the process is ours, and its other threads may be mid-step
    return step(*args, **kwargs)
