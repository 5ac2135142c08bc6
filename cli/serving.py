"""Plans on a schedule, with Prefect's UI."""

import asyncio
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from pathlib import Path
from typing import TYPE_CHECKING

from ..estimators.core.errors import PlanError
from ..schemas import load_plan
from ..tasks.runtime.server import PrivateServer, ui_address

if TYPE_CHECKING:
    from prefect.deployments.runner import RunnerDeployment
    from prefect.runner import Runner

    from ..tasks.notices.supervision import Supervisor

_SECONDS_BETWEEN_LOOKS = 10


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
    names = [_name_of(plan, out) for plan in plans]
    if not names or len({name.casefold() for name in names}) < len(names):
        raise PlanError("Give at least one plan, and give each plan a `name` of its own.")

    print("Starting...", file=sys.stderr, flush=True)
    from prefect.runner import Runner
    from prefect.settings import PREFECT_UI_URL, get_current_settings, temporary_settings

    from ..tasks.notices.failures import reporting_no_server
    from ..tasks.notices.outbox import Outbox
    from ..tasks.notices.supervision import Supervisor
    from ..tasks.run_folders.naming import runs_folder

    shared = {"out": str(out.absolute()) if out else None, "cores": cores, "dask": dask}
    deployments = [
        _deployment(name, {"plan": str(plan.absolute()), **shared}, cron, timezone)
        for name, plan in zip(names, plans, strict=True)
    ]
    has_server = bool(get_current_settings().api.url)
    with (
        reporting_no_server(*(Outbox(runs_folder(plan, out)) for plan in plans)),
        PrivateServer(needed=not has_server, ui_port=port) as server,
        server.connection(),
        temporary_settings({PREFECT_UI_URL: ui_address()}),
    ):
        runner = Runner(pause_on_shutdown=True)
        supervisors = [
            Supervisor(each.name, runner.add_deployment(each), each.parameters)  # pyright: ignore[reportArgumentType]
            for each in deployments
        ]
        for supervisor in supervisors:
            supervisor.recover()
        print(f"Serving {', '.join(names)}. The UI is at {ui_address()}; Ctrl-C stops.", file=sys.stderr, flush=True)
        with _supervised(supervisors, server):
            _run_until_stopped(runner)


def _name_of(plan: Path, out: Path | None) -> str:
    """A faulty plan is refused, unless it has run before: after a reboot, it is its runs that must say so."""
    from ..tasks.run_folders.naming import runs_folder

    try:
        return load_plan(plan).name
    except PlanError as error:
        runs = runs_folder(plan, out)
        if not runs.is_dir():
            raise
        print(f"Warning: {error}\nIts runs will fail until it is mended.", file=sys.stderr)
        return runs.name


def _deployment(name: str, parameters: dict[str, object], cron: str | None, timezone: str) -> "RunnerDeployment":
    from prefect.deployments.runner import RunnerDeployment
    from prefect.schedules import Cron

    try:
        return RunnerDeployment.from_entrypoint(
            "blipflow.flows.analyze",
            name=name,
            schedule=Cron(cron, timezone=timezone) if cron else None,
            parameters=parameters,
            concurrency_limit=1,  # so that each run is compared with the one before it
        )
    except ValueError:
        example = '--cron "0 2 * * *" --timezone UTC'
        raise PlanError(f"'{cron}' in {timezone} is no schedule. Try {example}.") from None


def _run_until_stopped(runner: "Runner") -> None:
    from prefect.exceptions import TerminationSignal

    with suppress(KeyboardInterrupt, TerminationSignal):
        asyncio.run(runner.start())


@contextmanager
def _supervised(supervisors: list["Supervisor"], server: PrivateServer) -> Iterator[None]:
    """Have the supervisors look every few seconds while the block runs."""
    stopped = threading.Event()

    def look_until_stopped() -> None:
        while not stopped.is_set():
            if server.has_died:  # the runner would poll it for minutes; a service manager can start both again
                print("Error: The Prefect server has died. Start `blipflow serve` again.", file=sys.stderr, flush=True)
                os._exit(1)
            for supervisor in supervisors:
                try:
                    supervisor.look()
                    supervisor.tidy(owns_server=server.process is not None)
                except Exception as error:  # a server or a disk that is away for now
                    print(f"Warning: cannot look after {supervisor.name}: {error!r}", file=sys.stderr, flush=True)
            stopped.wait(_SECONDS_BETWEEN_LOOKS)

    # Prefect's settings are in the context, which a new thread would not have.
    thread = threading.Thread(target=copy_context().run, args=[look_until_stopped], daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join(_SECONDS_BETWEEN_LOOKS)
