"""Wall time of whole commands, beside a flow of ten empty tasks on Prefect's ephemeral server."""

import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from commands import BLIPFLOW, empty_flow, environment, measure
from timing import print_table, spread

TARGETS = {
    "Ten empty tasks": "",
    "`blipflow demo`": "1.25x",
    "`blipflow demo`, cached": "0.75x",
    "`blipflow run`, cached, while `serve` is up": "0.4x",
    "`blipflow check`": "0.55x",
    "`blipflow predict`": "",
    "`blipflow --help`": "",
}
_SETTLING_SECONDS = 5  # a new server's services all start at once


@contextmanager
def serving(folder: Path, plan: str) -> Iterator[None]:
    """`blipflow serve`, for the length of the block."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    line = BLIPFLOW, "serve", plan, "--port", str(port)
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(line, cwd=folder, env=environment(folder), text=True, **pipes) as process:
        try:
            if not any(said.startswith("Serving") for said in process.stderr):
                raise RuntimeError("`blipflow serve` did not start.")
            time.sleep(_SETTLING_SECONDS)
            yield
        finally:
            process.terminate()
            process.communicate()


def one_round(folder: Path, name: str) -> list[float]:
    """The seconds of each command, in the order of `TARGETS`."""

    def seconds(*arguments: str) -> float:
        return measure(folder, BLIPFLOW, *arguments).seconds

    plan, runs = f"{name}/admissions.yaml", f"{name}/runs/admissions"
    empty, demo, cached = empty_flow(folder), seconds("demo", "--out", name), seconds("demo", "--out", name)
    check = seconds("check", plan)
    predict = seconds("predict", runs, f"{name}/admissions.csv", "--out", f"{name}/advice.csv")
    helped = seconds("--help")
    with serving(folder, plan):
        served = seconds("run", plan)
    return [empty, demo, cached, served, check, predict, helped]


def main(rounds: int = 5) -> None:
    with tempfile.TemporaryDirectory() as folder:
        one_round(Path(folder), "warm-up")  # creates Prefect's database, and compiles the kernel
        by_command = np.transpose([one_round(Path(folder), str(k)) for k in range(rounds)])
    rows = [
        [name, spread(seconds, 1), spread(seconds / by_command[0], 2, "x"), target]
        for (name, target), seconds in zip(TARGETS.items(), by_command, strict=True)
    ]
    rows[0][2] = ""
    print_table(["Command", "Seconds", "Over the empty flow", "Target"], rows)


if __name__ == "__main__":
    main()
