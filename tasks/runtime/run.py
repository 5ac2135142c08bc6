"""One pass through a flow: it runs each step against the cache, and records how that went."""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, Concatenate, NamedTuple, ParamSpec, Self

from prefect import State

from ...estimators.core.threads import one_thread
from ...estimators.spec.disclosure import Disclosure
from ...schemas.run import StepRecord
from ..storage.housekeeping import in_use
from ..storage.store import Files, Store, release_memory
from ..storage.versions import fingerprint
from .caching import Step, awaited, cached_task, call
from .dask_cluster import dask_runner, on_dask
from .local_pool import Cores
from .worker import Place, as_worker, here

P = ParamSpec("P")

progress = logging.getLogger("blipflow.progress")


class Work(NamedTuple):
    """A step and its arguments. With a `total` it is cut into tasks that each also take a start and a stop."""

    name: str
    step: Step
    args: tuple[Any, ...]
    total: int | None = None
    size: int = 1

    def chunks(self) -> dict[str, tuple[Any, ...]]:
        """Each task's title and arguments. A larger total starts with the same tasks, and so finds them cached."""
        if self.total is None:
            return {self.name: self.args}
        spans = ((start, min(start + self.size, self.total)) for start in range(0, self.total, self.size))
        return {f"{self.name} {a + 1}" + f"-{b}" * (b > a + 1): (a, b, *self.args) for a, b in spans}


class _Ended(NamedTuple):
    files: Files
    cached: bool
    began: float
    at: float

    @classmethod
    def of(cls, state: State, began: float) -> "_Ended":
        """Raises what the task raised."""
        return cls(state.result(), state.name == "Cached", began, time.perf_counter())


class Run:
    def __init__(
        self, out: Path, cores: int | None = None, dask: str | None = None, disclosure: Disclosure | None = None
    ) -> None:
        self.out, self.store = out, Store.under(out)
        self.cores, self.dask, self.disclosure = Cores(cores), dask, disclosure or Disclosure()
        self.started = datetime.now(UTC)
        self.steps: dict[str, StepRecord] = {}

    def __enter__(self) -> Self:
        with ExitStack() as resources:
            self.scratch = resources.enter_context(in_use(self.store))
            resources.enter_context(one_thread())
            resources.callback(self.cores.close)
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def step(self, name: str, work: Callable[Concatenate[Store, P], Files], *args: P.args, **kwargs: P.kwargs) -> Files:
        return self._finish(name, [self._call(name, work, args, here, **kwargs)])[0]

    def side_by_side(self, steps: Sequence[Work], cells: int = 0) -> list[Files]:
        """Steps that need nothing of each other, on every core or on Dask. `cells` is the size of their data."""
        chunks = [[(title, work.step, args) for title, args in work.chunks().items()] for work in steps]
        jobs = [job for own in reversed(chunks) for job in own]
        if self.dask:
            ends = iter(list(self._on_dask(jobs)))
        else:
            ends = iter(self.cores.share([partial(self._call, *job) for job in jobs], cells))
        by_step = [list(islice(ends, len(own))) for own in reversed(chunks)][::-1]
        return [files for work, own in zip(steps, by_step, strict=True) for files in self._finish(work.name, own)]

    def _on_dask(self, jobs: list[tuple[str, Step, tuple[Any, ...]]]) -> Iterator[_Ended]:
        progress.info("waiting for Dask", extra={"status": "running"})
        began, place = time.perf_counter(), partial(as_worker, fingerprint())
        tasks = [
            (cached_task(step, title, self.store, place, self.disclosure), (self.store, *args))
            for title, step, args in jobs
        ]
        for (title, _, _), state in zip(jobs, on_dask(self._dask_runner, tasks) if jobs else (), strict=True):
            progress.info(title, extra={"status": "running"})
            yield _Ended.of(awaited(state), began)
            began = time.perf_counter()

    @cached_property
    def _dask_runner(self) -> Any:
        return self._resources.enter_context(dask_runner(str(self.dask), self.cores.count))

    def _call(self, title: str, step: Step, args: tuple[Any, ...], place: Place, **kwargs: Any) -> _Ended:
        progress.info(title, extra={"status": "running"})
        began, task = time.perf_counter(), cached_task(step, title, self.store, place, self.disclosure)
        return _Ended.of(call(task, self.store, *args, **kwargs), began)

    def _finish(self, name: str, ends: list[_Ended]) -> list[Files]:
        seconds = max(end.at for end in ends) - min(end.began for end in ends)
        if seconds > 2 and len(ends) == 1:  # only large data leave enough behind to be worth the pause
            release_memory()
        status = "cached" if all(end.cached for end in ends) else "computed"
        self.steps[name] = StepRecord(status=status, seconds=round(seconds, 3))
        progress.info(name, extra=self.steps[name].model_dump())
        return [end.files for end in ends]
