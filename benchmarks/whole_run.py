"""`blipflow run` at registry size, on two cores."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
from registry import write_plan
from timing import peak_gigabytes, print_table


def run(folder: Path, rows: int, covariates: int = 50, outcome: str = "count", method: str = "") -> tuple[float, float]:
    """Wall seconds, and the peak GB of all its processes together. The cache starts empty."""
    write_plan(folder, rows, covariates, outcome, {"bootstrap": 0, "folds": 5}, method)
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PREFECT")} | {"PREFECT_HOME": str(folder)}
    with tempfile.TemporaryDirectory(dir=folder) as out:
        line = [Path(sys.executable).with_name("blipflow"), "run", "plan.yaml", "--out", out, "--cores", "2"]
        began = time.perf_counter()
        with psutil.Popen(
            line, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
        ) as process:
            gigabytes = peak_gigabytes(process)
            if process.returncode:
                raise RuntimeError(process.stderr.read().decode())
        return time.perf_counter() - began, gigabytes


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        run(Path(folder), 1000)  # compiles the kernel, and creates Prefect's database
        for size, target in ((100_000, ""), (1_000_000, "120 s, 4 GB")):
            seconds, gigabytes = run(Path(folder), size)
            rows.append([f"{size:,}", f"{seconds:.0f}", f"{gigabytes:.2f}", target])
    print_table(["Patients", "Seconds", "GB", "Target"], rows)


if __name__ == "__main__":
    main()
