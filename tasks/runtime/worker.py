"""Running a step in another process. This module loads quickly, so that a worker is set up before anything else."""

import os
import signal
import threading
import time
from collections.abc import Callable
from typing import Any

Place = Callable[..., Any]  # runs a function on its arguments, somewhere


def here(step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """The place that is this very thread."""
    return step(*args, **kwargs)


def as_worker(code: str, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Run a step in a worker, unless its code differs from the flow's, whose fingerprint is `code`."""
    from ...estimators.core.threads import one_thread
    from ..storage.versions import fingerprint

    if fingerprint() != code:
        raise OSError("A worker has another version of blipflow or of its libraries. Install the same everywhere.")
    one_thread()  # for good: the process is ours, and its other threads may be mid-step
    return step(*args, **kwargs)


def attach(parent: int) -> None:
    """Leave Ctrl-C to the parent, and end when it does, however it does."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
