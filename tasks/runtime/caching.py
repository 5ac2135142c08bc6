"""A step of the pipeline as a Prefect task that is cached by content."""

import hashlib
import inspect
import json
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from typing import Any, get_type_hints

from prefect import Task
from prefect.cache_policies import CachePolicy
from prefect.context import TaskRunContext
from pydantic_core import to_jsonable_python

from ...estimators.core.cores import one_thread
from ...estimators.core.errors import DataError
from ...estimators.spec.disclosure import Disclosure
from ..runs.cache import fingerprint
from ..runs.store import Store, Stored

CachedTask = Task[..., list[str]]  # returns the names of the files that hold its step's result


class Workplace:
    """Where one call of a task computes and stores its result. Of this, only `code` is part of the cache's key."""

    def __init__(self, store: Store, disclosure: Disclosure, on_dask: bool = False) -> None:
        self.store = store
        self.disclosure = disclosure
        self.on_dask = on_dask
        self.code = fingerprint()

    def compute(self, step: Callable[..., Any], /, *args: Any, **kwargs: Any) -> list[str]:
        """Run a step, and return the names of the files that hold its result."""
        if self.on_dask:
            if fingerprint() != self.code:
                raise OSError("A worker has another version of blipflow or its libraries. Install the same everywhere.")
            one_thread()  # for good: the process is ours, and its other threads may be mid-step
        try:
            return self.store.put(step(*args, **kwargs))
        except DataError as error:  # Prefect records the message as soon as it leaves the task
            parts = self.disclosure.suppressed(error.parts)
            if parts == error.parts:
                raise
            raise type(error)(*parts, "\n`blipflow check` shows the suppressed counts and rows.") from None


def cached_task(name: str, step: Callable[..., Any], *, returns: type) -> CachedTask:
    """A task with the step's own typed parameters, and a `workplace`. `returns` is the step's declared result."""
    if get_type_hints(step)["return"] is not returns:
        raise TypeError(f"The step '{name}' does not return {returns.__name__}.")

    @wraps(step)
    def work(*args: Any, workplace: Workplace, **kwargs: Any) -> list[str]:
        return workplace.compute(step, *args, **kwargs)

    own = inspect.signature(step).parameters.values()
    vars(work)["__signature__"] = inspect.Signature(
        [*own, inspect.Parameter("workplace", inspect.Parameter.KEYWORD_ONLY)]
    )
    return Task(work, name=name, cache_policy=ByContent(), persist_result=True, result_serializer="json")


def step_of(task: CachedTask) -> Callable[..., Any]:
    """The step that a task was made from."""
    return inspect.unwrap(task.fn)


@dataclass
class ByContent(CachePolicy):
    """The key covers the task's arguments, the code and the libraries. A hit whose files are damaged is a miss."""

    def compute_key(
        self, task_ctx: TaskRunContext, inputs: dict[str, Any], flow_parameters: dict[str, Any], **kwargs: Any
    ) -> str:
        workplace: Workplace = inputs["workplace"]
        arguments = {name: _content(value) for name, value in inputs.items() if name != "workplace"}
        key = hashlib.sha256(json.dumps([task_ctx.task.name, workplace.code, arguments]).encode()).hexdigest()
        record = workplace.store.task_records / key
        if record.exists():
            try:
                usable = all(map(workplace.store.intact, task_ctx.result_store.read(key).result))
                record.touch()  # pruning goes by the last use
            except Exception:  # a damaged record can fail in any way; each means "compute again"
                usable = False
            if not usable:
                record.unlink(missing_ok=True)
                task_ctx.result_store.cache.clear()
        return key


def _content(argument: Any) -> Any:
    """An argument as JSON data. A stored value is known by its hash, wherever the store is."""
    if isinstance(argument, Stored):
        return argument.name
    if isinstance(argument, range):
        return [argument.start, argument.stop]
    if isinstance(argument, list | tuple):
        return [_content(item) for item in argument]
    if is_dataclass(argument):
        return {part.name: _content(getattr(argument, part.name)) for part in fields(argument)}
    return to_jsonable_python(argument)
