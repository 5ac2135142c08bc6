"""Stores run folders of the installed release, on simulated data: python tests/compatibility/store_release.py ARCHIVE

Run it once, on a checkout of the release. What it stored is never written again. These plans are for release 1f1de51.
The archive has a folder per plan, with `plan.yaml`, `extract.csv`, `runs/`, and what `predict` gave at each stage.
"""

import json
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import numpy as np
from cases import INFERENCE, simulate_registry

from blipflow.cli import main as blipflow
from blipflow.estimators import BlipflowWarning
from blipflow.flows import analyze
from blipflow.tasks.runtime.server import PrivateServer

DECISION = {
    "treatment": {"column": "drug", "reference": "usual"},
    "modifiers": ["age", "region", "diabetes"],
    "confounders": ["severity"],
}
SECOND = {
    "treatment": {"column": "second", "reference": 0},
    "modifiers": ["response", "age"],
    "confounders": ["severity", "drug"],
    "reached": "reached",
}
CONTINUOUS = {"column": "continuous", "type": "continuous", "better": "higher"}
COUNT = {"column": "count", "type": "count", "better": "lower", "exposure": "years"}
BINARY = {"column": "binary", "type": "binary", "better": "higher"}
SURVIVAL = {"column": "survival", "type": "survival", "better": "higher", "event": "event", "horizon": 2}
COMPETING = SURVIVAL | {"event": "cause", "competing": [2], "measure": "risk", "better": "lower"}
THREE_ARMS = {"column": "three_arms", "reference": "usual"}
IMPUTED = {"covariates": "impute", "outcome": "weight", "imputations": 2}

PLANS = {
    "pdr-count": {"outcome": COUNT, "disclosure": {"threshold": 11}, "compare": ["a_learning"]},
    "pdr-binary-sites": {
        "outcome": BINARY,
        "data": {"cluster": "site"},
        "confounders": ["severity", "site"],
        "method": {"capacity": 0.3},
    },
    "pdwols-stages": {"outcome": CONTINUOUS, "stages": [DECISION, SECOND]},
    "pdwols-three-arms": {"outcome": CONTINUOUS, "treatment": THREE_ARMS, "method": {"cost": 0.1}},
    "pdwols-competing": {"outcome": COMPETING},
    "pdwols-imputed": {"outcome": CONTINUOUS, "missing": IMPUTED},
    "pdwols-unsupported": {
        "outcome": CONTINUOUS,
        "treatment": {"column": "withheld", "reference": "usual"},
        "derive": {"decades": "age / 10"},
        "modifiers": ["decades", "ward", "diabetes"],
    },
    "penalized_g-visits": {"outcome": CONTINUOUS, "data": {"id": "person", "time": "visit"}},
    "benefit_score-survival": {"outcome": SURVIVAL, "method": "benefit_score"},
    "benefit_score-splines": {"outcome": CONTINUOUS, "method": {"name": "benefit_score", "score": "additive"}},
    "value_search": {"outcome": BINARY, "method": "value_search"},
    "a_learning": {"outcome": COUNT, "method": "a_learning"},
    "q_learning-paper": {"outcome": CONTINUOUS, "method": {"name": "q_learning", "variant": "paper"}},
    "c_learning": {"outcome": BINARY, "method": "c_learning"},
    "policy_tree": {"outcome": CONTINUOUS, "treatment": THREE_ARMS, "method": {"name": "policy_tree", "depth": 2}},
    "r_learner": {"outcome": CONTINUOUS, "method": "r_learner"},
    "format-1-survival": {"format_version": 1, "outcome": SURVIVAL},
    "format-1-visits": {"format_version": 1, "outcome": CONTINUOUS, "data": {"id": "person", "time": "visit"}},
    "retired-keys": {
        "outcome": BINARY,
        "data": {"leading_zeros": "numbers"},
        "modifiers": ["age", "ward", "diabetes"],
        "method": {"name": "pdr", "rounding": "none", "decisions": "effect", "capacity": 0.4},
        "compare": [{"name": "a_learning", "rounding": "none"}],
        "missing": IMPUTED | {"imputation_model": "linear"},
    },
}


def extract_for(plan):
    """The simulated registry, with gaps if the plan imputes."""
    data = simulate_registry().filter(regex="^(?!noise)")
    data = data.assign(
        site=[f"H{k % 8}" for k in data.index],
        ward=[f"{1 + k % 3:02}" for k in data.index],
        cause=data.event * np.where(data.index % 4 == 0, 2, 1),
        withheld=data.drug.mask(data.age < 54, "usual"),
    )
    if "missing" in plan:
        outcome = plan["outcome"]["column"]
        data = data.assign(age=data.age.mask(data.index % 9 == 0), **{outcome: data[outcome].mask(data.index % 6 == 2)})
    return data


def store(name, given, folder):
    folder.mkdir()
    plan = {"name": name, "inference": INFERENCE} | ({} if "stages" in given else DECISION) | given
    plan["data"] = {"source": "extract.csv", "id": "patient"} | given.get("data", {})
    (folder / "plan.yaml").write_text(json.dumps(plan, indent=1))
    extract_for(plan).to_csv(folder / "extract.csv", index=False)
    run = analyze(folder / "plan.yaml", out=folder.parent / "out", cores=1).run_dir
    for stage in range(1, len(plan.get("stages", [plan])) + 1):
        out = folder / f"predicted-{stage}.parquet"
        blipflow(["predict", str(run), str(folder / "extract.csv"), "--stage", str(stage), "--out", str(out)])
    return run.parent


def main(archive):
    warnings.simplefilter("ignore", BlipflowWarning)
    with (
        PrivateServer() as server,
        server.connection(),
        tempfile.TemporaryDirectory(prefix="blipflow-") as scratch,
        tarfile.open(archive, "x:xz") as packed,
    ):
        for name, plan in PLANS.items():
            runs = store(name, plan, Path(scratch, name))
            packed.add(Path(scratch, name), name)
            packed.add(runs, f"{name}/runs/{name}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
