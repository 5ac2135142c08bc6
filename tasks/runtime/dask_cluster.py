"""Running a step's chunks on Dask. Workers must see the output folder at the same path, and reach Prefect's server."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ...estimators.core.errors import PlanError
from .server import ServerError

if TYPE_CHECKING:
    from prefect_dask.task_runners import DaskTaskRunner


@contextmanager
def dask_runner(where: str, cores: int) -> Iterator["DaskTaskRunner"]:
    """Prefect's runner for Dask, once it has a worker. `where` is `local`, or a scheduler's address."""
    try:
        from prefect_dask.task_runners import DaskTaskRunner
    except ImportError:
        raise PlanError("Dask is not installed. Install blipflow's `dask` extra, or leave out --dask.") from None
    local = {
        "n_workers": cores,
        "threads_per_worker": 1,
        "memory_limit": 0,  # a worker's share of memory may be less than a large cohort needs
        "silence_logs": logging.ERROR,
        # Without a host, Dask looks for a route to the internet, and listens on every interface.
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
        "security": True,  # a key for this run alone, or any account on the machine could give the workers code
    }
    with DaskTaskRunner(cluster_kwargs=local) if where == "local" else DaskTaskRunner(address=where) as runner:
        try:
            runner.client.wait_for_workers(1, timeout=120)
        except (OSError, ValueError):
            raise ServerError(
                f"No Dask scheduler with a worker answers at '{where}'. Start one, or give --dask local."
            ) from None
        yield runner
