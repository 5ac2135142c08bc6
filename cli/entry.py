"""Where the `blipflow` command starts, and how it ends."""

import sys
import warnings

from cyclopts import CycloptsError

from ..tasks.runtime.garbage import collect_less_often
from .app import app
from .streams import escape_what_cannot_be_written

_EXIT_FAILURE = 1
_EXIT_BAD_INPUT = 2  # the plan, the data or the arguments are at fault
_DISK_FULL_MESSAGE = (
    "The disk is full. Free some space, as with `blipflow prune`, and run again: finished steps are kept."
)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Exit 0 on success, 2 when the plan, the data or the arguments are at fault, and 1 otherwise."""
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"  # without a line of our source
    escape_what_cannot_be_written()
    collect_less_often()
    try:
        app(arguments, exit_on_error=False)
    except CycloptsError:  # already explained
        sys.exit(_EXIT_BAD_INPUT)
    except UnicodeEncodeError:
        if sys.getfilesystemencoding() == "utf-8":
            raise
        sys.exit("Error: This system's locale cannot write some letters of the plan or the data. Set PYTHONUTF8=1.")
    except Exception as error:
        from ..estimators import BlipflowError
        from ..tasks.runtime.server import ServerError
        from ..tasks.storage.store import DISK_FULL

        if not isinstance(error, BlipflowError | ServerError | OSError):
            raise
        disk_is_full = getattr(error, "errno", None) in DISK_FULL
        message = _DISK_FULL_MESSAGE if disk_is_full else str(error)
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(_EXIT_BAD_INPUT if isinstance(error, BlipflowError) else _EXIT_FAILURE)
