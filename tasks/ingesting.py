"""Bringing the plan's source into the store, with patience for one that is briefly out of reach."""

from prefect import get_run_logger

from ..schemas.plan import Plan
from .data import ingest
from .reading import Wanted
from .retrying import with_retries
from .run import Run, progress
from .source import Source, open_source
from .store import Files


def ingest_source(run: Run, plan: Plan) -> tuple[Source, Files]:
    """Prefect's own retries would not do: a file that changed must be hashed again, and so has another cache key."""

    def attempt() -> tuple[Source, Files]:
        with open_source(plan.data, run.scratch) as source:
            return source, run.step("ingest", ingest, source, Wanted.by(plan))

    def tell(message: str) -> None:
        get_run_logger().warning(message)
        progress.info(message, extra={"status": "waiting"})

    return with_retries(attempt, tell)
