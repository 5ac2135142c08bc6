"""Wall time of whole commands, beside a flow of ten empty tasks on Prefect's ephemeral server."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from timing import print_table

EMPTY_FLOW = """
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


def main(rounds: int = 3) -> None:
    blipflow = str(Path(sys.executable).with_name("blipflow"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "empty.py").write_text(EMPTY_FLOW)
        environment = {k: v for k, v in os.environ.items() if not k.startswith("PREFECT")}
        environment |= {"PREFECT_HOME": folder, "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "120"}

        def seconds(*command: str) -> float:
            start = time.perf_counter()
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            return time.perf_counter() - start

        def one_round(name: str) -> list[float]:
            demo = blipflow, "demo", "--out", name
            return [
                seconds(sys.executable, "empty.py"),
                seconds(*demo),
                seconds(*demo),
                seconds(blipflow, "--help"),
            ]

        one_round("warm-up")  # creates Prefect's database, and compiles the kernel
        empty, demo, cached, helped = map(median, zip(*(one_round(str(k)) for k in range(rounds)), strict=True))
    print_table(
        ["Command", "Seconds", "Over the empty flow", "Target"],
        [
            ["Ten empty tasks", f"{empty:.1f}", "", ""],
            ["`blipflow demo`", f"{demo:.1f}", f"{demo / empty:.2f}x", "2x"],
            ["`blipflow demo`, cached", f"{cached:.1f}", f"{cached / empty:.2f}x", "1x"],
            ["`blipflow --help`", f"{helped:.2f}", "", "1 s"],
        ],
    )


if __name__ == "__main__":
    main()
