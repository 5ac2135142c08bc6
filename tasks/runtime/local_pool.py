"""Sharing a step's chunks among this machine's cores.

The calling thread starts on them at once, and helpers join in when they are ready, so a short step waits for nobody.
On small data the time goes in Python, so helpers are processes. On large data it goes in compiled loops that release
the interpreter's lock, so they are threads, and share one copy of the data.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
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

_LARGE = 3_000_000  # cells
_BYTES_PER_CELL, _BYTES_PER_PROCESS = 40, 400 * 2**20
_HEAD_START = 0.4  # seconds, in which cached chunks are done with


class Cores:
    def __init__(self, count: int | None) -> None:
        self.count = count or loky.cpu_count()
        self._processes: dict[int, tuple[loky.ProcessPoolExecutor, Future[None]]] = {}
        self._lock, self._closed = threading.Lock(), False

    def close(self) -> None:
        with self._lock:
            self._closed = True
        self._stop_processes()

    def _stop_processes(self) -> None:
        with self._lock:
            while self._processes:
                self._processes.popitem()[1][0].shutdown(kill_workers=True)

    def share(self, jobs: Sequence[Callable[[worker.Place], T]], cells: int) -> list[T]:
        """Each job's result, in order. A job is told where to do its work."""
        results = [Future[T]() for _ in jobs]
        waiting, finished = deque(zip(jobs, results, strict=True)), threading.Event()

        def take() -> tuple[Callable[[worker.Place], T], Future[T]] | None:
            with suppress(IndexError):
                return waiting.popleft()

        def assist(number: int) -> None:
            place = worker.here if cells > _LARGE else self._process(number, finished)
            while place and (taken := take()):
                try:
                    taken[1].set_result(taken[0](place))
                except BaseException as error:
                    taken[1].set_exception(error)
                    return

        room = _free_memory() // (_BYTES_PER_PROCESS + _BYTES_PER_CELL * cells)
        for number in range(min(self.count, len(jobs), max(room, 1)) - 1):
            threading.Thread(target=copy_context().run, args=(assist, number), daemon=True).start()
        try:
            while taken := take():
                taken[1].set_result(taken[0](worker.here))
        finally:
            waiting.clear()
            finished.set()
        # A helper's process can be killed, as when memory runs short; its chunk is then done here.
        lost = [isinstance(end.exception(), BrokenExecutor) for end in results]
        if any(lost):
            self._stop_processes()
        return [job(worker.here) if gone else end.result() for job, end, gone in zip(jobs, results, lost, strict=True)]

    def _process(self, number: int, finished: threading.Event) -> worker.Place | None:
        """A helper's process once it is ready, or None if the step ends first. It is kept for later steps."""
        if number not in self._processes and finished.wait(_HEAD_START):
            return None
        with self._lock:
            if self._closed:
                return None
            if number not in self._processes:
                pool = loky.ProcessPoolExecutor(1, initializer=worker.attach, initargs=(os.getpid(),))
                self._processes[number] = pool, pool.submit(worker.warm_up)
            pool, ready = self._processes[number]
        while not wait([ready], timeout=0.05).done:
            if finished.is_set():
                return None
        return None if ready.exception() else partial(_in_process, pool)


def _in_process(pool: loky.ProcessPoolExecutor, *args: Any, **kwargs: Any) -> Any:
    return pool.submit(worker.as_worker, fingerprint(), *args, **kwargs).result()


def _free_memory() -> int:
    """The machine's, or less inside a container with a limit."""
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()) - psutil.Process().memory_info().rss)
    return free
