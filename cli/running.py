"""Running the flow from the command line, with its slow starts overlapped.

The private Prefect server starts in the background, so heavy imports come after it is launched.
`where` holds the flows' other keywords, such as `cores` and `dask`.
"""

import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich.status import Status

from ..tasks.runtime.server import PrivateServer, ServerError
from .demos import DEMOS, DemoName, write_demo
from .terminal import progress_display, repeating, show_demo, show_summary

if TYPE_CHECKING:
    from ..schemas import Summary
    from ..tasks.runs.folder import RunFolder

_SECONDS_BETWEEN_LOOKS = 0.25
_SERVER_GONE = "Error: The Prefect server has died. Give the command again: finished steps are kept."


def run_plan(plan: Path, data: str | None, out: Path | None, as_json: bool, **where: Any) -> None:
    """Analyse a plan, and show its summary."""
    with PrivateServer() as server:
        summary = _analyze_with_progress(server, plan, data, out, **where)
    show_summary(summary, as_json)


def run_demo(name: DemoName, folder: Path, as_json: bool) -> None:
    """Write a demo's plan and data to a folder, analyse them, and show the summary."""
    with PrivateServer() as server:
        plan = write_demo(name, folder)
        summary = _analyze_with_progress(server, plan, None, None)
    show_summary(summary, as_json)
    if not as_json:
        show_demo(DEMOS[name], plan, summary)


def run_study(name: str, replicates: int | None, out: Path, **where: Any) -> None:
    """Run a simulation study, and print its results beside the published ones."""
    with PrivateServer() as server, progress_display() as spinner:
        from ..estimators.simulations import study_cells
        from ..estimators.simulations.study import as_markdown

        study_cells(name)  # an unknown name should not wait for a server
        from ..flows import study

        with _connected_quietly(server, spinner):
            table = study(name, replicates, out.absolute(), **where)
    print("Ours (Monte Carlo error) / published\n\n" + as_markdown(table))


def run_again(stored: "RunFolder", **where: Any) -> None:
    """Recompute a stored run, and raise a `DataError` that lists the differences if there are any."""
    with PrivateServer() as server, progress_display() as spinner:
        from ..estimators import DataError
        from ..flows.audit import recompute
        from ..tasks.runs.cache import code_sha256, versions
        from ..tasks.steps.recompute import TOLERANCE

        with _connected_quietly(server, spinner):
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
        from ..estimators import PlanError
        from ..schemas import load_plan
        from ..tasks.runs.journal import runs_folder

        runs = runs_folder(plan, out)
        try:
            with warnings.catch_warnings(action="ignore"):  # the flow reads the plan too, and gives them
                source = load_plan(plan, data).data.source
        except PlanError:
            # A new plan's faults should not wait for a server. One that has run before may be running unwatched.
            if data or not runs.is_dir():
                raise
            source = None
        from ..flows import analyze

        if not runs.parent.exists():  # with no cache it is sure to be needed, and the server is still starting
            import great_expectations  # noqa: F401
        with _connected_quietly(server, spinner, [runs]):
            return analyze(plan.absolute(), source if data else None, out.absolute() if out else None, **where)


@contextmanager
def connected(server: PrivateServer, plans_runs: Sequence[Path], spinner: Status | None = None) -> Iterator[None]:
    """Run the block on a server. A fault of that server is filed with each of the plans' folders of runs.

    If the server dies, the process exits at once: Prefect would retry for minutes, and a service manager can start both
    again. The next run tidies up, as it does after a kill.
    """
    from ..tasks.runs.failures import report_no_server
    from ..tasks.runs.notices import Outbox

    def exit_if_gone() -> None:
        if server.has_died:
            if spinner:
                spinner.stop()  # which gives the cursor back
            print(_SERVER_GONE, file=sys.stderr, flush=True)
            os._exit(1)

    try:
        with server.connection(), repeating(exit_if_gone, _SECONDS_BETWEEN_LOOKS):
            yield
    except ServerError as error:
        for runs in plans_runs:
            report_no_server(Outbox(runs), str(error))
        raise


def _connected_quietly(
    server: PrivateServer, spinner: Status, plans_runs: Sequence[Path] = ()
) -> AbstractContextManager[None]:
    """Connect, and keep Prefect's logs off the terminal, which gets progress and one message on failure."""
    logger = logging.getLogger("prefect")
    logger.propagate = False
    logger.addHandler(logging.NullHandler())
    return connected(server, plans_runs, spinner)
