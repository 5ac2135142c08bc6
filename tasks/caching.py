"""Caching by content, and the record of which steps it spared."""

import hashlib
import json
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Concatenate, ParamSpec

from prefect import State, Task
from prefect.cache_policies import CachePolicy
from prefect.context import TaskRunContext
from pydantic_core import to_jsonable_python

from ..schemas.run import StepRecord
from .server import last_task_run
from .store import Files, Store
from .versions import code_sha256, versions

P = ParamSpec("P")
progress = logging.getLogger("blipflow.progress")


@dataclass
class ByContent(CachePolicy):
    """The key covers the task's arguments, the code and the libraries. A hit whose files are damaged is a miss."""

    def compute_key(
        self, task_ctx: TaskRunContext, inputs: dict[str, Any], flow_parameters: dict[str, Any], **kwargs: Any
    ) -> str:
        settings = {name: value for name, value in inputs.items() if name != "store"}
        content = [task_ctx.task.name, code_sha256(), versions(), to_jsonable_python(settings)]
        key = hashlib.sha256(json.dumps(content).encode()).hexdigest()
        store, records = inputs["store"], task_ctx.result_store
        record = store.task_records / key
        if record.exists():
            try:
                usable = all(map(store.intact, records.read(key).result.values()))
            except Exception:  # a damaged record can fail in any way; each means "compute again"
                usable = False
            if not usable:
                record.unlink(missing_ok=True)
                records.cache.clear()
        return key


def cached_task(function: Callable[P, Files]) -> Task[P, Files]:
    """A task that takes the store, settings and references, and returns references. No patient's value passes."""
    return Task(function, cache_policy=ByContent(), persist_result=True, result_serializer="json")


def call(work: Any, *args: Any, **kwargs: Any) -> State:
    """Run a task, and note that a private server must stay up until it has recorded that."""
    state = work(*args, **kwargs, return_state=True)
    last_task_run[:] = [state.state_details.task_run_id]
    return state


class Run:
    """One pass through the flow: runs each step against the cache, and records how it went."""

    def __init__(self, out: Path) -> None:
        self.out, self.store = out, Store(out / ".cache")
        self.store.create()
        self.started = datetime.now(UTC)
        self.steps: dict[str, StepRecord] = {}

    def step(self, name: str, work: Task[Concatenate[Store, P], Files], *args: P.args, **kwargs: P.kwargs) -> Files:
        start = time.perf_counter()
        files, cached = self._task(name, work, *args, **kwargs)
        self.finish(name, cached, start)
        return files

    def chunks(self, name: str, work: Task[..., Files], total: int, size: int, *args: Any) -> list[Files]:
        """One step as tasks that each take a start and a stop, so that a longer run reuses a shorter one's."""
        began, parts = time.perf_counter(), []
        for start in range(0, total, size):
            stop = min(start + size, total)
            parts.append(self._task(f"{name} {start + 1}-{stop}", work, start, stop, *args))
        self.finish(name, all(cached for _, cached in parts), began)
        return [files for files, _ in parts]

    def _task(self, name: str, work: Task[..., Files], *args: Any, **kwargs: Any) -> tuple[Files, bool]:
        """Run one task, and say whether it was a cache hit."""
        progress.info(name, extra={"status": "running"})
        bound = work.with_options(task_run_name=name, result_storage=self.store.task_records)
        state = call(bound, self.store, *args, **kwargs)
        return state.result(), state.name == "Cached"

    def finish(self, name: str, cached: bool, start: float) -> None:
        record = StepRecord(status="cached" if cached else "computed", seconds=round(time.perf_counter() - start, 3))
        self.steps[name] = record
        progress.info(name, extra=record.model_dump())
