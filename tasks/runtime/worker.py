"""Where a step computes: in this process, or in a worker of Dask's."""

from collections.abc import Callable
from typing import Any

from ...estimators.core.threads import one_thread
from ..storage.versions import fingerprint

Place = Callable[..., Any]  # runs a function on its arguments, somewhere


def here(step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """The place that is this very thread."""
    return step(*args, **kwargs)


def as_worker(code: str, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Run a step in a worker, unless its code differs from the flow's, whose fingerprint is `code`."""
    if fingerprint() != code:
        raise OSError("A worker has another version of blipflow or of its libraries. Install the same everywhere.")
    one_thread()  # for good: the process is ours, and its other threads may be mid-step
    return step(*args, **kwargs)
