"""The `blipflow` command: its subcommands, and how an error becomes a message and an exit code."""

import atexit
import codecs
import gc
import io
import json
import sys
import warnings
from importlib.metadata import version

from cyclopts import App, CycloptsError, Parameter

from .plan_commands import check, demo, init, run, serve, study
from .run_commands import diff, export, predict, prune, validate, verify, withdraw

_COMMANDS = demo, init, check, run, serve, predict, validate, export, diff, verify, prune, withdraw, study
_EXIT_FAILURE = 1
_EXIT_BAD_INPUT = 2  # the plan, the data or the arguments are at fault
_DISK_FULL_MESSAGE = (
    "The disk is full. Free some space, as with `blipflow prune`, and run again: finished steps are kept."
)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Exit 0 on success, 2 when the plan, the data or the arguments are at fault, and 1 otherwise."""
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"  # without a line of our source
    # Prefect and Great Expectations make many long-lived objects, and searching them for garbage would take seconds.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    _escape_what_cannot_be_written()
    try:
        _app()(arguments, exit_on_error=False)
    except CycloptsError:  # already explained
        sys.exit(_EXIT_BAD_INPUT)
    except UnicodeEncodeError:
        if sys.getfilesystemencoding() == "utf-8":
            raise
        sys.exit("Error: This system's locale cannot write some letters of the plan or the data. Set PYTHONUTF8=1.")
    except Exception as error:
        from ..estimators import BlipflowError
        from ..tasks.runs.files import DISK_FULL
        from ..tasks.runtime.server import ServerError

        if not isinstance(error, BlipflowError | ServerError | OSError):
            raise
        disk_is_full = getattr(error, "errno", None) in DISK_FULL
        message = _DISK_FULL_MESSAGE if disk_is_full else str(error)
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(_EXIT_BAD_INPUT if isinstance(error, BlipflowError) else _EXIT_FAILURE)


def _app() -> App:
    app = App(
        name="blipflow",
        help="Who benefits from which treatment: doubly robust treatment rules from a registry extract and a plan.",
        version=lambda: version("blipflow"),
        default_parameter=Parameter(negative=()),
        result_action="return_value",
    )
    for position, command in enumerate(_COMMANDS):
        app.command(command, sort_key=position)
    return app


def _escape_what_cannot_be_written() -> None:
    """Have standard output and error write a letter that their encoding lacks as JSON would escape it.

    Windows redirects output in its own code page, and `--json` must still give the same data.
    """
    codecs.register_error("blipflow_escape", _escape)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
            stream.reconfigure(errors="blipflow_escape")


def _escape(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return json.dumps(error.object[error.start : error.end]).strip('"'), error.end
