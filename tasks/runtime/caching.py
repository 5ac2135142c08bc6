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

from ...estimators.core.errors import DataError
from ...estimators.spec.disclosure import Disclosure
from ..storage.store import Store, Stored, compute_and_store
from ..storage.versions import fingerprint
from .worker import Place

CachedTask = Task[..., list[str]]  # returns the names of the files that hold its step's result


class Site:
    """Where one call of a task computes and stores its result. None of it is part of the cache's key, but `code`."""

    def __init__(self, store: Store, place: Place, disclosure: Disclosure) -> None:
        self.store = store
        self.place = place
        self.disclosure = disclosure
        self.code = fingerprint()


def cached_task(name: str, step: Callable[..., Any], *, returns: type) -> CachedTask:
    """A task with the step's own typed parameters, and a `site`. `returns` must be what the step is declared to."""
    if get_type_hints(step)["return"] is not returns:
        raise TypeError(f"The step '{name}' does not return {returns.__name__}.")

    @wraps(step)
    def work(*args: Any, site: Site, **kwargs: Any) -> list[str]:
        try:
            return site.place(compute_and_store, site.store, step, *args, **kwargs)
        except DataError as error:  # Prefect records the message as soon as it leaves the task
            parts = site.disclosure.suppressed(error.parts)
            if parts == error.parts:
                raise
            raise type(error)(*parts, "\n`blipflow check` shows the suppressed counts and rows.") from None

    own = inspect.signature(step).parameters.values()
    vars(work)["__signature__"] = inspect.Signature([*own, inspect.Parameter("site", inspect.Parameter.KEYWORD_ONLY)])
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
        site: Site = inputs["site"]
        arguments = {name: _content(value) for name, value in inputs.items() if name != "site"}
        key = hashlib.sha256(json.dumps([task_ctx.task.name, site.code, arguments]).encode()).hexdigest()
        record = site.store.task_records / key
        if record.exists():
            try:
                usable = all(map(site.store.intact, task_ctx.result_store.read(key).result))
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
