"""`blipflow run` at registry size, and its bootstrap on one core and on two."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
from registry import simulate
from timing import print_table


def run(
    folder: Path, rows: int, covariates: int, outcome: str, inference: dict, cores: int
) -> tuple[float, float, dict]:
    """Wall seconds, the peak GB of all its processes together, and each step's seconds. The cache starts empty."""
    data = simulate(rows, covariates, outcome)
    data.assign(patient=data.index).to_parquet(folder / "registry.parquet")
    plan = {
        "data": {"source": "registry.parquet", "id": "patient"},
        "outcome": {"column": "y", "type": outcome, "better": "lower"},
        "treatment": {"column": "a"},
        "modifiers": list(data.filter(like="x")),
        "inference": inference,
    }
    del data
    (folder / "plan.yaml").write_text(json.dumps(plan))
    environment = {k: v for k, v in os.environ.items() if not k.startswith("PREFECT")} | {"PREFECT_HOME": str(folder)}
    with tempfile.TemporaryDirectory(dir=folder) as out:
        line = [Path(sys.executable).with_name("blipflow"), "run", "plan.yaml", "--out", out, "--cores", str(cores)]
        began, peak = time.perf_counter(), 0
        with psutil.Popen(
            line, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
        ) as process:
            while process.poll() is None:
                with suppress(psutil.Error):
                    peak = max(peak, sum(p.memory_info().rss for p in [process, *process.children(recursive=True)]))
                time.sleep(0.1)
            if process.returncode:
                raise RuntimeError(process.stderr.read().decode())
        seconds, (manifest,) = time.perf_counter() - began, Path(out).glob("plan/*/manifest.json")
        return (
            seconds,
            peak / 1e9,
            {k: step["seconds"] for k, step in json.loads(manifest.read_text())["steps"].items()},
        )


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, value_only = Path(name), {"bootstrap": 0, "folds": 5}
        run(folder, 1000, 50, "count", value_only, 2)  # compiles the kernel, and creates Prefect's database
        rows = []
        for size, target in ((100_000, ""), (1_000_000, "120 s, 4 GB")):
            seconds, gigabytes, _ = run(folder, size, 50, "count", value_only, 2)
            rows.append([f"{size:,}", f"{seconds:.0f}", f"{gigabytes:.2f}", target])
        print_table(["Patients", "Seconds", "GB", "Target"], rows)
        rows = []
        for size, covariates, replicates in ((20_000, 30, 400), (200_000, 30, 60)):
            inference = {"bootstrap": replicates, "folds": 0, "split": False}
            one, two = (run(folder, size, covariates, "binary", inference, cores)[2]["bootstrap"] for cores in (1, 2))
            rows.append([f"{replicates} of {size:,} rows", f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}x", "1.7x"])
        print_table(["Replicates", "One core, s", "Two cores, s", "Faster", "Target"], rows)


if __name__ == "__main__":
    main()
