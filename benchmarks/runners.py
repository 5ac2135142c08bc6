"""Our own pool beside Prefect's task runners, on two cores: the steps that run side by side, from an empty cache.

Each run is a process of its own, so that start-up and memory are counted. With a plan and a runner's name as
arguments, this script is that process.
"""

import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import median

import psutil
from registry import write_plan
from timing import peak_gigabytes, print_table

from blipflow.tasks.runtime.server import PrivateServer

RUNNERS = "ours", "ThreadPoolTaskRunner", "ProcessPoolTaskRunner"
WORKLOADS = (3000, 10, 200), (20_000, 30, 100), (200_000, 30, 12)  # rows, covariates and bootstrap replicates
ROUNDS = 3


def run_once(plan: Path, runner_name: str) -> float:
    """Wall seconds of the side-by-side steps, with the runner's start and stop."""
    from prefect import task_runners

    from blipflow.flows import analyze
    from blipflow.tasks.runtime.run import Call, Ended, Run
    from blipflow.tasks.runtime.worker import as_worker, here
    from blipflow.tasks.storage.versions import fingerprint

    ours = Run.on_this_machine
    seconds = []

    def prefects(run: Run, calls: Sequence[Call], cells: int) -> list[Ended]:
        in_processes = runner_name.startswith("Process")
        site = run.site(partial(as_worker, fingerprint()) if in_processes else here)
        with getattr(task_runners, runner_name)(max_workers=2) as runner:
            began = time.perf_counter()
            futures = [runner.submit(*call.bound(site)) for call in calls]
            for future in futures:
                future.wait()
            return [Ended.of(future.state, began) for future in futures]

    def timed(run: Run, calls: Sequence[Call], cells: int) -> list[Ended]:
        began = time.perf_counter()
        ends = (ours if runner_name == "ours" else prefects)(run, calls, cells)
        seconds.append(time.perf_counter() - began)
        return ends

    Run.on_this_machine = timed
    logging.getLogger("prefect").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as out:
        analyze(plan, out=Path(out), cores=2)
    return seconds[0]


def measure(plan: Path, runner_name: str, api_url: str) -> tuple[float, float]:
    """Those seconds, and the peak GB of the run's processes together."""
    line = [sys.executable, __file__, plan, runner_name]
    environment = os.environ | {"PREFECT_API_URL": api_url, "PREFECT_LOGGING_LEVEL": "ERROR"}
    with psutil.Popen(line, env=environment, stdout=subprocess.PIPE) as process:
        gigabytes = peak_gigabytes(process)
        return float(process.stdout.read()), gigabytes


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        os.environ["PREFECT_HOME"] = folder
        with PrivateServer(needed=True) as server, server.connection():
            from prefect.settings import get_current_settings

            api_url = str(get_current_settings().api.url)
            for size, covariates, replicates in WORKLOADS:
                plan = write_plan(Path(folder), size, covariates, "binary", {"bootstrap": replicates})
                rounds = [[measure(plan, name, api_url) for name in RUNNERS] for _ in range(ROUNDS)]
                row = [f"{replicates} replicates of {size:,} rows"]
                for results in zip(*rounds, strict=True):
                    seconds, gigabytes = zip(*results, strict=True)
                    spread = f"{min(seconds):.1f} to {max(seconds):.1f}"
                    row.append(f"{median(seconds):.1f} s ({spread}), {median(gigabytes):.2f} GB")
                rows.append(row)
    print_table(["Workload", "Our pool", *RUNNERS[1:]], rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(run_once(Path(sys.argv[1]), sys.argv[2]))
    else:
        main()
