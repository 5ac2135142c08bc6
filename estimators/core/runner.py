"""What runs the steps of the pipeline. The order of the steps is written against this, and so serves every runner."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Concatenate, Generic, ParamSpec, Protocol, TypeVar

from .refs import InMemory, Ref

P = ParamSpec("P")
R = TypeVar("R")


@dataclass
class Job(Generic[R]):
    """A step and its arguments, to be run side by side with others. The runner fills in `results`."""

    step: Callable[..., R]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    repeats: int | None = None
    chunk_size: int = 1
    label: str = ""  # tells apart several jobs of one step
    results: tuple[Ref[R], ...] = ()

    @staticmethod
    def once(step: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> "Job[R]":
        """A job with one result."""
        return Job(step, args, kwargs)

    @staticmethod
    def repeated(
        repeats: int, chunk_size: int, step: Callable[Concatenate[range, P], R], *args: P.args, **kwargs: P.kwargs
    ) -> "Job[R]":
        """A job of numbered repeats, such as folds. The step does a range of them; there is one result per range."""
        return Job(step, args, kwargs, repeats, chunk_size)


class Runner(Protocol):
    """Runs steps. `IN_PROCESS` just calls them; the flow's runner makes each a cached Prefect task."""

    def __call__(self, step: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> Ref[R]:
        """Run one step."""
        ...

    def at_stage(self, index: int, n_stages: int) -> "Runner":
        """A runner that names its steps as one stage's."""
        ...

    def side_by_side(self, jobs: Sequence[Job[Any]], cells: int) -> None:
        """Run jobs that need nothing of each other. `cells` is the size of their data."""
        ...


class InProcess:
    """Runs each step here and now, with no cache."""

    def __call__(self, step: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> Ref[R]:
        return InMemory(step(*args, **kwargs))

    def at_stage(self, index: int, n_stages: int) -> Runner:
        return self

    def side_by_side(self, jobs: Sequence[Job[Any]], cells: int) -> None:
        for job in jobs:
            if job.repeats is None:
                job.results = (self(job.step, *job.args, **job.kwargs),)
            elif job.repeats:  # chunks are for caching and sharing, and here would only repeat their set-up
                job.results = (self(job.step, range(job.repeats), *job.args, **job.kwargs),)


IN_PROCESS = InProcess()
