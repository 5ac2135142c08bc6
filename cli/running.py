"""Running the flow from the command line, with its slow starts overlapped.

The private Prefect server starts in the background, so heavy imports come after it is launched.
`where` holds the flows' other keywords, such as `cores` and `dask`.
"""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.status import Status

from ..tasks.runtime.garbage import long_lived
from ..tasks.runtime.server import PrivateServer
from .background import repeating
from .demos import DEMOS, DemoName, write_demo
from .progress import progress_display
from .terminal import show_demo, show_summary

if TYPE_CHECKING:
    from ..schemas import Summary
    from ..tasks.run_folders.folder import RunFolder

_SECONDS_BETWEEN_LOOKS = 0.25
_SERVER_GONE = (
    "Error: The Prefect server that recorded this run has stopped, as when `blipflow serve` is stopped. "
    "Run again: finished steps are kept."
)


def run_plan(plan: Path, data: str | None, out: Path | None, as_json: bool, **where: Any) -> None:
    """Analyse a plan, and show its summary."""
    with PrivateServer(borrows=True) as server:
        summary = _analyze_with_progress(server, plan, data, out, **where)
    show_summary(summary, as_json)


def run_demo(name: DemoName, folder: Path, as_json: bool) -> None:
    """Write a demo's plan and data to a folder, analyse them, and show the summary."""
    with PrivateServer(borrows=True) as server:
        with long_lived():
            plan = write_demo(name, folder)
        summary = _analyze_with_progress(server, plan, None, None)
    show_summary(summary, as_json)
    if not as_json:
        show_demo(DEMOS[name], plan, summary)


def run_study(name: str, replicates: int | None, out: Path, **where: Any) -> None:
    """Run a simulation study, and print its results beside the published ones."""
    with PrivateServer(borrows=True) as server, progress_display() as spinner:
        from ..estimators.simulations import study_cells
        from ..estimators.simulations.study import as_markdown

        study_cells(name)  # an unknown name should not wait for a server
        from ..flows import study

        _quieten_prefect()
        with _connected(server, spinner):
            table = study(name, replicates, out.absolute(), **where)
    print("Ours (Monte Carlo error) / published\n\n" + as_markdown(table))


def run_again(stored: "RunFolder", **where: Any) -> None:
    """Recompute a stored run, and raise a `DataError` that lists the differences if there are any."""
    with PrivateServer(borrows=True) as server, progress_display() as spinner:
        from ..estimators import DataError
        from ..flows.audit import recompute
        from ..tasks.run_folders.recomputing import TOLERANCE
        from ..tasks.storage.versions import code_sha256, versions

        _quieten_prefect()
        with _connected(server, spinner):
            differences = recompute(stored.path.absolute(), **where)
    manifest = stored.manifest
    if manifest.code_sha256 == code_sha256() and manifest.versions == versions():
        code = "with the same code and libraries"
    else:
        code = "with code or libraries that have changed since"
    if differences:
        listing = "".join(f"\n- {line}" for line in differences)
        raise DataError(f"Recomputed {code}, the run comes out differently:{listing}")
    print(f"Recomputed {code}, the rule, the tables and the recommendations agree to within {TOLERANCE:g}.")


def _analyze_with_progress(
    server: PrivateServer, plan: Path, data: str | None, out: Path | None, **where: Any
) -> "Summary":
    with progress_display() as spinner:
        with long_lived():
            from ..estimators import PlanError
            from ..schemas import load_plan
            from ..tasks.run_folders.naming import runs_folder

        runs = runs_folder(plan, out)
        try:
            with warnings.catch_warnings(action="ignore"):  # the flow reads the plan too, and gives them
                source = load_plan(plan, data).data.source
        except PlanError:
            # A new plan's faults should not wait for a server. One that has run before may be running unwatched.
            if data or not runs.is_dir():
                raise
            source = None
        with long_lived():
            from ..flows import analyze
            from ..tasks.notices.failures import reporting_no_server
            from ..tasks.notices.outbox import Outbox
        _quieten_prefect()
        with reporting_no_server(Outbox(runs)), _connected(server, spinner):
            return analyze(plan.absolute(), source if data else None, out.absolute() if out else None, **where)


@contextmanager
def _connected(server: PrivateServer, spinner: Status) -> Iterator[None]:
    """Run the block on a server, and exit at once if that ends. Prefect would retry each unsent event for seconds."""

    def exit_if_gone() -> None:
        if server.has_died:
            spinner.stop()
            print(_SERVER_GONE, file=sys.stderr, flush=True)
            os._exit(1)  # the next run tidies up, as it does after a kill

    with server.connection(), repeating(exit_if_gone, _SECONDS_BETWEEN_LOOKS):
        yield


def _quieten_prefect() -> None:
    """Keep Prefect's logs off the terminal, which gets progress and one message on failure. The server has them."""
    logger = logging.getLogger("prefect")
    logger.propagate = False
    logger.addHandler(logging.NullHandler())
