"""One pass through a flow: it runs each step against the cache, and records how that went."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Self

from prefect import State

from ..estimators.disclosure import Disclosure
from ..estimators.threads import one_thread
from ..schemas.run import StepRecord
from .caching import Step, awaited, cached_task, call
from .cores import Cores
from .dask_cluster import dask_runner, on_dask
from .housekeeping import in_use
from .store import Files, Store
from .versions import fingerprint
from .worker import Place, as_worker, here

P = ParamSpec("P")

progress = logging.getLogger("blipflow.progress")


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
        began = time.perf_counter()
        return self._finish(name, began, [self._call(name, work, (self.store, *args), here, **kwargs)])[0]

    def chunks(self, name: str, work: Step, total: int, size: int, *args: Any, cells: int = 0) -> list[Files]:
        """One step as tasks that each take a start and a stop, so that a longer run reuses a shorter one's.

        They run side by side. `cells` is the size of the data that each one loads.
        """
        began, spans = time.perf_counter(), [(start, min(start + size, total)) for start in range(0, total, size)]
        titled = {f"{name} {a + 1}" + f"-{b}" * (b > a + 1): (self.store, a, b, *args) for a, b in spans}
        if self.dask:
            progress.info(name, extra={"status": "running"})
            place = partial(as_worker, fingerprint())
            jobs = [
                (cached_task(work, title, self.store, place, self.disclosure), own) for title, own in titled.items()
            ]
            states = list(map(awaited, on_dask(self._dask_runner, jobs)))
        else:
            states = self.cores.share([partial(self._call, title, work, own) for title, own in titled.items()], cells)
        return self._finish(name, began, states)

    @cached_property
    def _dask_runner(self) -> Any:
        return self._resources.enter_context(dask_runner(str(self.dask), self.cores.count))

    def _call(self, title: str, work: Step, args: tuple[Any, ...], place: Place, **kwargs: Any) -> State:
        progress.info(title, extra={"status": "running"})
        state = call(cached_task(work, title, self.store, place, self.disclosure), *args, **kwargs)
        state.result()  # raises what the step raised
        return state

    def _finish(self, name: str, began: float, states: list[State]) -> list[Files]:
        results = [state.result() for state in states]
        status = "cached" if all(state.name == "Cached" for state in states) else "computed"
        self.steps[name] = StepRecord(status=status, seconds=round(time.perf_counter() - began, 3))
        progress.info(name, extra=self.steps[name].model_dump())
        return results
