"""Running the flow from the command line, with its slow starts overlapped."""

import importlib
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..tasks.runtime.server import PrivateServer
from .demos import DEMOS, DemoName, write_demo
from .terminal import progress_display, show_demo, show_summary

if TYPE_CHECKING:
    from ..schemas import Summary
    from ..tasks.run_folders.folder import RunFolder


def run_plan(plan: Path, data: str | None, out: Path | None, as_json: bool, **where: Any) -> None:
    with PrivateServer() as server:
        summary = _run(server, plan, data, out, **where)
    show_summary(summary, as_json)


def run_demo(name: DemoName, folder: Path, as_json: bool) -> None:
    with PrivateServer() as server:
        plan = write_demo(name, folder)
        summary = _run(server, plan, None, None)
    show_summary(summary, as_json)
    if not as_json:
        show_demo(DEMOS[name], plan, summary)


def run_study(name: str, replicates: int | None, out: Path, **where: Any) -> None:
    with PrivateServer() as server, progress_display():
        from ..estimators.simulations import study_cells
        from ..estimators.simulations.study import as_markdown

        study_cells(name)  # an unknown name should not wait for a server
        from ..flows import study

        _quieten_prefect()
        with server.connection():
            table = study(name, replicates, out.absolute(), **where)
    print("Ours (Monte Carlo error) / published\n\n" + as_markdown(table))


def run_again(stored: "RunFolder", **where: Any) -> None:
    with PrivateServer() as server, progress_display():
        from ..estimators import DataError
        from ..flows.audit import recompute
        from ..tasks.run_folders.recomputing import TOLERANCE
        from ..tasks.storage.versions import code_sha256, versions

        _quieten_prefect()
        with server.connection():
            found = recompute(stored.path.absolute(), **where)
    same_code = (stored.manifest.code_sha256, stored.manifest.versions) == (code_sha256(), versions())
    code = f"with {'the same code and libraries' if same_code else 'code or libraries that have changed since'}"
    if found:
        raise DataError(f"Recomputed {code}, the run comes out differently:" + "".join(f"\n- {line}" for line in found))
    print(f"Recomputed {code}, the rule, the tables and the recommendations agree to within {TOLERANCE:g}.")


def _run(server: PrivateServer, plan: Path, data: str | None, out: Path | None, **where: Any) -> "Summary":
    with progress_display():
        from ..schemas import load_plan

        plan_as_read = load_plan(plan, data)  # a faulty plan should not wait for a server
        from ..flows import analyze

        _quieten_prefect()
        if not (out or plan.parent / "runs").exists():
            # With no cache this import is certain, and the server is still starting on the other core.
            importlib.import_module("great_expectations")
        with server.connection():
            return analyze(plan.absolute(), data and plan_as_read.data.source, out and out.absolute(), **where)


def _quieten_prefect() -> None:
    """Its logs still reach the server; the terminal gets our progress, and one message on failure."""
    logging.getLogger("prefect").propagate = False
    logging.getLogger("prefect").addHandler(logging.NullHandler())
