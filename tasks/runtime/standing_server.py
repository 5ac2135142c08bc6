"""How a run finds the server of its user's own `blipflow serve`, and so need not start one.

That server leaves a note in Prefect's folder. A note outlives a server that was killed, so it also says which process
wrote it: a port alone might since have passed to somebody else's program.
"""

import json
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

_NOTES = "blipflow-serve-{port}.json"


class Standing(NamedTuple):
    """The server of a running `blipflow serve`."""

    port: int
    process: psutil.Process


def is_alive(process: psutil.Process) -> bool:
    """Whether a process has not ended. One that its parent has yet to collect has."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def prefect_home() -> Path:
    """Prefect's folder, found without importing Prefect."""
    return Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()


def leave_note(port: int) -> None:
    """Say that this process answers at a port."""
    note = {"port": port, "process": os.getpid(), "started": psutil.Process().create_time(), "python": sys.prefix}
    with suppress(OSError):  # runs then start servers of their own
        (prefect_home() / _NOTES.format(port=port)).write_text(json.dumps(note), encoding="utf-8")


def standing_server() -> Standing | None:
    """A living server of this account and this installation, if there is one."""
    for path in sorted(prefect_home().glob(_NOTES.format(port="*"))):
        with suppress(OSError, ValueError, KeyError, TypeError, psutil.Error):
            note = json.loads(path.read_text(encoding="utf-8"))
            process = psutil.Process(note["process"])
            is_the_writer = process.create_time() == note["started"] and process.username() == _own_account()
            is_awake = process.status() not in (psutil.STATUS_ZOMBIE, psutil.STATUS_STOPPED)
            if is_the_writer and is_awake and note["python"] == sys.prefix:
                return Standing(int(note["port"]), process)
    return None


def _own_account() -> str:
    return psutil.Process().username()
