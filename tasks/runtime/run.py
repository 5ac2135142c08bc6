"""The flow's runner: it runs each step as its cached Prefect task, and records how that went."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from copy import copy
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, ParamSpec, Self, TypeVar

from loky import cpu_count
from prefect import State
from prefect.task_runners import ThreadPoolTaskRunner
from prefect.utilities.callables import get_call_parameters

from ...estimators.core.cores import granted, progress
from ...estimators.core.steps import Job, Ref
from ...estimators.pipeline.inputs import StageSteps
from ...estimators.spec.disclosure import Disclosure
from ...schemas.run import StepRecord
from ..storage.housekeeping import in_use
from ..storage.store import Store, Stored, release_memory
from ..storage.versions import fingerprint
from .caching import CachedTask, Site, step_of
from .cores import threads_that_fit
from .dask_cluster import dask_runner
from .server import last_task_run
from .worker import Here, Place, as_worker

P = ParamSpec("P")
R = TypeVar("R")

_CELLS_OF_A_PART = 15_000_000  # about the most that a fold of a stack has, as it learns from a sample


@dataclass(frozen=True)
class Call:
    """One run of a task: a whole step, or one chunk of its repeats."""

    title: str
    task: CachedTask
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def bound(self, site: Site) -> tuple[CachedTask, dict[str, Any]]:
        """The task under this call's title, and its parameters."""
        escaped_title = self.title.replace("{", "{{").replace("}", "}}")  # Prefect takes it for a template
        task = self.task.with_options(task_run_name=escaped_title, result_storage=site.store.task_records)
        return task, get_call_parameters(task.fn, self.args, self.kwargs | {"site": site})


@dataclass(frozen=True)
class Ended:
    """How a call went."""

    file: str  # holds its result
    cached: bool
    began: float
    ended: float

    @classmethod
    def of(cls, state: State, began: float) -> "Ended":
        """From a task's final state. Raises what the task raised."""
        return cls(result_of(state)[0], state.name == "Cached", began, time.perf_counter())


def result_of(state: State[R]) -> R:
    """A task's result. It also notes that a private server must stay up until it has recorded this task's end."""
    last_task_run[:] = [state.state_details.task_run_id]
    return state.result()


def _parts_done(count: int, calls: Sequence[Call]) -> str:
    return f"{count} of {len(calls)} parts done"


def _show_running(call: Call, parts_done: str) -> None:
    progress.info(call.title, extra={"status": "running"})
    if parts_done:
        progress.info(parts_done, extra={"status": "part"})


class Run:
    """One pass through a flow, as a context manager. It is a `Runner` of the steps that `tasks` were made from."""

    def __init__(
        self,
        tasks: Sequence[CachedTask],
        out: Path,
        cores: int | None = None,
        dask: str | None = None,
        disclosure: Disclosure | None = None,
    ) -> None:
        self.out = out
        self.store = Store.under(out)
        self.started = datetime.now(UTC)
        self.steps: dict[str, StepRecord] = {}
        self._tasks = {step_of(task): task for task in tasks}
        self._n_cores = cores or cpu_count()  # loky's count heeds a container's limit
        self._dask_address = dask
        self._dask_runner: Any = None
        self._disclosure = disclosure or Disclosure()
        self._prefix = ""

    def __enter__(self) -> Self:
        self._resources = ExitStack()
        self.scratch = self._resources.enter_context(in_use(self.store))
        self._here = Here(self._resources)
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def __call__(self, step: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> Ref[R]:
        task = self._tasks[step]
        narrowed = tuple(arg.as_of(task.name) if isinstance(arg, StageSteps) else arg for arg in args)
        call = Call(self._prefix + task.name, task, narrowed, kwargs)
        with granted(threads_that_fit(self._n_cores, _CELLS_OF_A_PART)):
            ended = self._make(call)
        return self._finish(call.title, [ended])[0]

    def at_stage(self, index: int, n_stages: int) -> Self:
        view = copy(self)  # it shares the record of the steps
        view._prefix = f"stage {index + 1} " if n_stages > 1 else ""
        return view

    def side_by_side(self, jobs: Sequence[Job[Any]], cells: int) -> None:
        # The last jobs are whole fits, which cannot be cut up, so they start first.
        calls = [(position, call) for position in reversed(range(len(jobs))) for call in self._calls(jobs[position])]
        share = self._on_dask if self._dask_address else self._on_threads
        ends = share([call for _, call in calls], cells) if calls else []
        for position, job in enumerate(jobs):
            own = [end for (owner, _), end in zip(calls, ends, strict=True) if owner == position]
            if own:
                job.results = self._finish(self._name(job), own)

    def _on_threads(self, calls: Sequence[Call], cells: int) -> list[Ended]:
        """Make the calls on this machine's cores. Compiled loops release Python's lock, so threads run side by side."""
        n_threads = min(threads_that_fit(self._n_cores, cells), len(calls))
        if n_threads == 1:
            return [self._make(call, _parts_done(k, calls)) for k, call in enumerate(calls)]
        with ThreadPoolTaskRunner(max_workers=n_threads) as runner:
            return self._submit(runner, calls, self._here)

    def _on_dask(self, calls: Sequence[Call], cells: int) -> list[Ended]:
        """Make the calls on Dask, which is started at the first need."""
        progress.info("waiting for Dask", extra={"status": "running"})
        if self._dask_runner is None:
            self._dask_runner = self._resources.enter_context(dask_runner(str(self._dask_address), self._n_cores))
        return self._submit(self._dask_runner, calls, partial(as_worker, fingerprint()))

    def _submit(self, runner: Any, calls: Sequence[Call], place: Place) -> list[Ended]:
        """Give the calls to one of Prefect's task runners. A call's time is how long it was waited for, in turn."""
        began = time.perf_counter()
        site = self._site(place)
        futures = [runner.submit(*call.bound(site)) for call in calls]
        ends = []
        for k, (call, future) in enumerate(zip(calls, futures, strict=True)):
            _show_running(call, _parts_done(k, calls))
            ends.append(Ended.of(future.wrapped_future.result(), began))
            began = time.perf_counter()
        return ends

    def _make(self, call: Call, parts_done: str = "") -> Ended:
        """Run the task in this thread."""
        _show_running(call, parts_done)
        began = time.perf_counter()
        task, parameters = call.bound(self._site(self._here))
        state: Any = task(**parameters, return_state=True)
        return Ended.of(state, began)

    def _site(self, place: Place) -> Site:
        """This run's store and disclosure rules, for tasks that compute in the given place."""
        return Site(self.store, place, self._disclosure)

    def _name(self, job: Job[Any]) -> str:
        return f"{self._tasks[job.step].name} {job.label}".strip()

    def _calls(self, job: Job[Any]) -> Iterator[Call]:
        """A job's calls. One with more repeats starts with the same calls, and so finds them cached."""
        task = self._tasks[job.step]
        if job.repeats is None:
            yield Call(self._name(job), task, job.args, job.kwargs)
            return
        for start in range(0, job.repeats, job.chunk_size):
            numbers = range(start, min(start + job.chunk_size, job.repeats))
            span = f"{start + 1}-{numbers.stop}" if len(numbers) > 1 else str(numbers.stop)
            yield Call(f"{self._name(job)} {span}", task, (numbers, *job.args), job.kwargs)

    def _finish(self, name: str, ends: list[Ended]) -> tuple[Ref[Any], ...]:
        """Record a step, and return the results of its calls."""
        seconds = max(end.ended for end in ends) - min(end.began for end in ends)
        if seconds > 2 and len(ends) == 1:  # only large data leave enough behind to be worth the pause
            release_memory()
        status = "cached" if all(end.cached for end in ends) else "computed"
        self.steps[name] = StepRecord(status=status, seconds=round(seconds, 3))
        progress.info(name, extra=self.steps[name].model_dump())
        return tuple(Stored(self.store, end.file) for end in ends)
