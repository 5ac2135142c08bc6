"""A step as a Prefect task that is cached by content."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any

from prefect import State, Task
from prefect.cache_policies import CachePolicy
from prefect.context import TaskRunContext
from pydantic_core import to_jsonable_python

from ...estimators.core.errors import DataError
from ...estimators.spec.disclosure import Disclosure
from ..storage.store import Files, Store
from ..storage.versions import fingerprint
from .server import last_task_run
from .worker import Place

Step = Callable[..., Files]  # takes the store, settings and references; no patient's value passes through Prefect


@dataclass
class ByContent(CachePolicy):
    """The key covers the task's arguments, the code and the libraries. A hit whose files are damaged is a miss."""

    code: str = ""

    def compute_key(
        self, task_ctx: TaskRunContext, inputs: dict[str, Any], flow_parameters: dict[str, Any], **kwargs: Any
    ) -> str:
        settings = {name: value for name, value in inputs.items() if name != "store"}
        content = [task_ctx.task.name, self.code, to_jsonable_python(settings)]
        key = hashlib.sha256(json.dumps(content).encode()).hexdigest()
        store, records = inputs["store"], task_ctx.result_store
        record = store.task_records / key
        if record.exists():
            try:
                usable = all(map(store.intact, records.read(key).result.values()))
                record.touch()  # pruning goes by the last use
            except Exception:  # a damaged record can fail in any way; each means "compute again"
                usable = False
            if not usable:
                record.unlink(missing_ok=True)
                records.cache.clear()
        return key


def cached_task(step: Step, title: str, store: Store, place: Place, disclosure: Disclosure) -> Task[..., Files]:
    @wraps(step)
    def work(*args: Any, **kwargs: Any) -> Files:
        try:
            return place(step, *args, **kwargs)
        except DataError as error:  # Prefect records the message as soon as it leaves the task
            if (message := disclosure.in_text(str(error))) != str(error):
                raise type(error)(f"{message}\n`blipflow check` shows the suppressed counts and rows.") from None
            raise

    return Task(
        work,
        task_run_name=title.replace("{", "{{").replace("}", "}}"),  # Prefect takes it for a template
        cache_policy=ByContent(code=fingerprint()),
        persist_result=True,
        result_serializer="json",
        result_storage=store.task_records,
    )


def call(work: Any, *args: Any, **kwargs: Any) -> State:
    return awaited(work(*args, **kwargs, return_state=True))


def awaited(state: State) -> State:
    """Note that a private server must stay up until it has recorded this task's end."""
    last_task_run[:] = [state.state_details.task_run_id]
    return state
