"""Bringing the plan's source into the store, with patience for one that is briefly out of reach."""

from prefect import get_run_logger

from ...estimators.core.cores import progress
from ...estimators.core.steps import Ref
from ...schemas.plan import Plan
from ..fetching.retrying import with_retries
from ..reading import Wanted
from ..runtime.run import Run
from ..sources.joining import Join, open_data
from ..sources.source import Source
from .ingest import Ingested, ingest


def ingest_source(run: Run, plan: Plan) -> tuple[Source | Join, Ref[Ingested]]:
    """Open the source and run `ingest` on it, trying again if that may help.

    Prefect's own retries would not do: a file that changed must be hashed again, and so has another cache key.
    """

    def attempt() -> tuple[Source | Join, Ref[Ingested]]:
        with open_data(plan.data, run.scratch) as source:
            return source, run(ingest, source, Wanted.by(plan))

    def tell(message: str) -> None:
        get_run_logger().warning(message)
        progress.info(message, extra={"status": "waiting"})

    return with_retries(attempt, tell)
