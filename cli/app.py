"""The commands. Each imports what it needs when called, so that `--help` is quick."""

import os
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Annotated

from cyclopts import App, CycloptsError, Parameter, validators

from .demos import DemoName

app = App(
    name="blipflow",
    help="Who benefits from which treatment: doubly robust treatment rules from a registry extract and a plan.",
    version=lambda: version("blipflow"),
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)

DataFile = Annotated[str | None, Parameter(help="A data file to use in place of the plan's.")]
Json = Annotated[bool, Parameter(help="Print summary.json, and nothing else, on standard output.")]


@app.command(sort_key=1)
def demo(name: DemoName = "admissions", /, *, out: Path = Path("blipflow-demo"), json: Json = False) -> None:
    """Run a bundled example, and leave its plan and data to copy from.

    Args:
        name: The example.
        out: The folder for its plan, data and runs.
    """
    from .running import run_demo

    run_demo(name, out, json)


@app.command(sort_key=1.5)
def init(data: str, /, *, out: Path | None = None) -> None:
    """Draft a commented plan from a file's columns.

    Args:
        data: The data file.
        out: Where to write the plan, which must not exist yet. Default: standard output.
    """
    from ..estimators import PlanError
    from ..tasks.drafting import draft_plan

    if out and out.exists():
        raise PlanError(f"{out} exists already. Choose another name.")
    text = draft_plan(data, data if not out or "://" in data else os.path.relpath(data, out.parent))
    if out:
        out.write_text(text, encoding="utf-8")
        print(f"Wrote {out}. Fill in what is empty, then run: blipflow check {out}", file=sys.stderr)
    else:
        print(text, end="")


@app.command(sort_key=2)
def check(plan: Path, /, *, data: DataFile = None) -> None:
    """Read and validate the data, without fitting the rule.

    Args:
        plan: The plan file.
    """
    from ..schemas import load_plan
    from ..tasks.checking import check_plan
    from .terminal import show_check

    show_check(*check_plan(load_plan(plan, data)))


@app.command(sort_key=3)
def run(plan: Path, /, *, data: DataFile = None, out: Path | None = None, json: Json = False) -> None:
    """Estimate the rule and write its report.

    Args:
        plan: The plan file.
        out: The folder for runs and their cache. Default: runs, beside the plan.
    """
    from .running import run_plan

    run_plan(plan, data, out, json)


@app.command(sort_key=4)
def study(
    name: str,
    /,
    *,
    replicates: Annotated[int | None, Parameter(validator=validators.Number(gte=2))] = None,
    out: Path = Path("blipflow-studies"),
) -> None:
    """Rerun a simulation study, and print our figures beside the published ones.

    Args:
        name: pdr, pdwols, penalized_g, benefit_score, value_search, coverage, verdict or missing.
        replicates: Simulated data sets for each design and method. Default: the study's own.
        out: The folder for the cache and the table.
    """
    from .running import run_study

    run_study(name, replicates, out)


def main(arguments: list[str] | None = None) -> None:
    """Exit 0 on success, 2 when the plan, the data or the arguments are at fault, and 1 otherwise."""
    try:
        app(arguments, exit_on_error=False)
    except CycloptsError:  # already explained
        sys.exit(2)
    except Exception as error:
        from ..estimators import BlipflowError
        from ..tasks.server import ServerError

        if not isinstance(error, BlipflowError | ServerError | OSError):
            raise
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, BlipflowError) else 1)
