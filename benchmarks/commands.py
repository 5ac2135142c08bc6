"""Measuring whole commands, and the yardstick for them: ten empty tasks on Prefect's ephemeral server."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

BLIPFLOW = Path(sys.executable).with_name("blipflow")
_EMPTY_FLOW = """
import blipflow.tasks  # switches telemetry off
from prefect import flow, task

@task
def nothing(number): pass

@flow
def ten():
    for number in range(10):
        nothing(number)

ten()
"""


class Cost(NamedTuple):
    seconds: float  # on the wall
    gigabytes: float  # the most that the process and its descendants held together


def environment(folder: Path) -> dict[str, str]:
    """Prefect's defaults, with its home in a folder; and Python's own cache of bytecode, as users have it."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith("PREFECT") and k != "PYTHONDONTWRITEBYTECODE"}
    return kept | {"PREFECT_HOME": str(folder), "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "120"}


def measure(folder: Path, *line: str | Path) -> Cost:
    """Run a command in a folder."""
    peak = 0
    with tempfile.TemporaryFile() as errors:
        began = time.perf_counter()
        process = psutil.Popen(line, cwd=folder, env=environment(folder), stdout=subprocess.DEVNULL, stderr=errors)
        while (code := _exit_code(process)) is None:
            with suppress(psutil.Error):
                peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)]))
        seconds = time.perf_counter() - began
        if code:
            errors.seek(0)
            raise RuntimeError(errors.read().decode())
    return Cost(seconds, peak / 1e9)


def _exit_code(process: psutil.Popen) -> int | None:
    with suppress(psutil.TimeoutExpired):
        return process.wait(0.2)
    return None


def empty_flow(folder: Path) -> float:
    """The yardstick's wall seconds."""
    (folder / "empty.py").write_text(_EMPTY_FLOW)
    return measure(folder, sys.executable, "empty.py").seconds
