"""Plans on a schedule, with Prefect's UI."""

import sys
from pathlib import Path

from ..estimators.core.errors import PlanError
from ..schemas import load_plan
from ..tasks.runtime.server import PrivateServer


def serve_plans(
    plans: tuple[Path, ...],
    *,
    cron: str | None,
    timezone: str,
    out: Path | None,
    port: int,
    cores: int | None,
    dask: str | None,
) -> None:
    """Serve one Prefect deployment per plan until stopped, on a private server if none is configured."""
    names = [load_plan(plan).name for plan in plans]
    if not names or len(set(names)) < len(names):
        raise PlanError("Give at least one plan, and give each plan a `name` of its own.")

    from prefect import serve
    from prefect.deployments.runner import RunnerDeployment
    from prefect.schedules import Cron
    from prefect.settings import get_current_settings

    shared = {"out": str(out.absolute()) if out else None, "cores": cores, "dask": dask}
    try:
        schedule = Cron(cron, timezone=timezone) if cron else None
        deployments = [
            RunnerDeployment.from_entrypoint(
                "blipflow.flows.analyze",
                name=name,
                schedule=schedule,
                parameters={"plan": str(plan.absolute()), **shared},
                concurrency_limit=1,  # so that each run is compared with the one before it
            )
            for name, plan in zip(names, plans, strict=True)
        ]
    except ValueError:
        raise PlanError(f"'{cron}' in {timezone} is no schedule. Try --cron '0 2 * * *' --timezone UTC.") from None

    has_server = bool(get_current_settings().api.url)
    with PrivateServer(needed=not has_server, ui_port=port) as server, server.connection():
        address = str(get_current_settings().api.url).removesuffix("/api")
        print(f"Serving {', '.join(names)}. The UI is at {address}; Ctrl-C stops.", file=sys.stderr, flush=True)
        serve(*deployments, print_starting_message=False)
