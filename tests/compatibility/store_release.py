"""Stores what the installed release gives: python tests/compatibility/store_release.py FOLDER

Run it once, on a checkout of the release. What it stored is never written again.
"""

import json
import lzma
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

from cases import FITS, RUNS, analysed_rows, fit_of, plan_of, simulate_registry, stored_form
from interface import public_interface

from blipflow.estimators import BlipflowWarning
from blipflow.flows import analyze


def store_runs(registry, archive):
    with tempfile.TemporaryDirectory(prefix="blipflow-") as folder, tarfile.open(archive, "x:xz") as packed:
        for name, case in RUNS.items():
            analysed_rows(registry, case[1], case[3]).to_parquet(Path(folder, "extract.parquet"))
            Path(folder, "plan.yaml").write_text(json.dumps(plan_of(name, case)))
            summary = analyze(Path(folder, "plan.yaml"), cores=1)
            packed.add(summary.run_dir.parent, name)


def main(folder):
    warnings.simplefilter("ignore", BlipflowWarning)
    folder.mkdir(exist_ok=True)
    registry = simulate_registry()
    registry.to_parquet(folder / "registry.parquet")
    (folder / "interface.json").write_text(json.dumps(public_interface(), indent=1) + "\n")
    fits = {name: stored_form(fit_of(case, registry), registry) for name, case in FITS.items()}
    with lzma.open(folder / "fits.json.xz", "xt") as file:
        json.dump(fits, file)
    store_runs(registry, folder / "runs.tar.xz")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
