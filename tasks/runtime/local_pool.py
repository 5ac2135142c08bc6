"""Sharing a step's chunks among this machine's cores.

The calling thread starts on them at once, and helpers join in when they are ready, so a short step waits for nobody.
On small data the time goes in Python, so helpers are processes. On large data it goes in compiled loops that release
the interpreter's lock, so they are threads, and share one copy of the data.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Future, wait
from contextlib import suppress
from contextvars import copy_context
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import loky
import psutil

from ..storage.versions import fingerprint
from . import worker

T = TypeVar("T")

Chunk = Callable[[worker.Place], T]  # a piece of work, which is told where to do its computing

_LARGE = 3_000_000  # cells
_BYTES_PER_CELL = 40
_BYTES_PER_PROCESS = 400 * 2**20
_HEAD_START = 0.4  # seconds, in which cached chunks are done with


class LocalPool:
    """The calling thread, and up to `n_cores - 1` helpers. A helper process runs `warm_up` before it takes work."""

    def __init__(self, n_cores: int | None, warm_up: Callable[[], None]) -> None:
        self.n_cores = n_cores or loky.cpu_count()
        self._warm_up = warm_up
        self._processes: dict[int, tuple[loky.ProcessPoolExecutor, Future[None]]] = {}  # each with its warm-up
        self._lock = threading.Lock()
        self._closed = False

    def close(self) -> None:
        """End the helper processes, and start no more."""
        with self._lock:
            self._closed = True
        self._stop_processes()

    def share(self, chunks: Sequence[Chunk[T]], cells: int) -> list[T]:
        """Each chunk's result, in order. `cells` is the size of the data that they work on."""
        futures = [Future[T]() for _ in chunks]
        waiting = deque(zip(chunks, futures, strict=True))
        finished = threading.Event()

        def assist(number: int) -> None:
            place = worker.here if cells > _LARGE else self._process(number, finished)
            if place is None:
                return
            for chunk, future in _drained(waiting):
                try:
                    future.set_result(chunk(place))
                except BaseException as error:
                    future.set_exception(error)
                    return

        fit_in_memory = _free_memory() // (_BYTES_PER_PROCESS + _BYTES_PER_CELL * cells)
        n_helpers = min(self.n_cores, len(chunks), max(fit_in_memory, 1)) - 1
        for number in range(n_helpers):
            threading.Thread(target=copy_context().run, args=(assist, number), daemon=True).start()
        try:
            for chunk, future in _drained(waiting):
                future.set_result(chunk(worker.here))
        finally:
            waiting.clear()
            finished.set()

        # A helper's process can be killed, as when memory runs short; its chunk is then done here.
        lost = [isinstance(future.exception(), BrokenExecutor) for future in futures]
        if any(lost):
            self._stop_processes()
        return [chunks[k](worker.here) if lost[k] else futures[k].result() for k in range(len(chunks))]

    def _process(self, number: int, finished: threading.Event) -> worker.Place | None:
        """A helper's process once it is ready, or None if the step ends first. It is kept for later steps."""
        if number not in self._processes and finished.wait(_HEAD_START):
            return None
        with self._lock:
            if self._closed:
                return None
            if number not in self._processes:
                process = loky.ProcessPoolExecutor(1, initializer=worker.attach, initargs=(os.getpid(),))
                self._processes[number] = process, process.submit(self._warm_up)
            process, ready = self._processes[number]
        while not wait([ready], timeout=0.05).done:
            if finished.is_set():
                return None
        return None if ready.exception() else partial(_in_process, process)

    def _stop_processes(self) -> None:
        with self._lock:
            for process, _ in self._processes.values():
                process.shutdown(kill_workers=True)
            self._processes.clear()


def _drained(queue: deque[T]) -> Iterator[T]:
    """Takes items from a queue that other threads also take from, until it is empty."""
    while True:
        try:
            yield queue.popleft()
        except IndexError:
            return


def _in_process(process: loky.ProcessPoolExecutor, *args: Any, **kwargs: Any) -> Any:
    return process.submit(worker.as_worker, fingerprint(), *args, **kwargs).result()


def _free_memory() -> int:
    """The bytes free on the machine, or fewer inside a container with a limit."""
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss)
    return free
