"""A flow that can be called from any script, whether or not a Prefect server is configured."""

from typing import Any, ParamSpec, TypeVar

from prefect import Flow

from .server import prefect_api

P = ParamSpec("P")
R = TypeVar("R")


class SelfServingFlow(Flow[P, R]):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        with prefect_api():
            return super().__call__(*args, **kwargs)
