"""Run folders as a user sees them: their files, and the commands."""

import hashlib
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import read_table

from blipflow.cli import main
from blipflow.schemas import Manifest, Summary


def cli(*arguments):
    main(list(map(str, arguments)))


def refusal(capsys, *arguments):
    """The message of a command that exits with code 2."""
    with pytest.raises(SystemExit, match="2"):
        cli(*arguments)
    return capsys.readouterr().err


def alterations(capsys, run_dir):
    """What `blipflow verify` finds wrong with a run."""
    return [line[2:] for line in refusal(capsys, "verify", run_dir).splitlines() if line.startswith("- ")]


def runs_in(folder):
    """The folders of a plan's runs, in the order of their names."""
    return sorted(path.parent for path in folder.glob("*/manifest.json"))


def manifest_of(run_dir):
    return Manifest.model_validate_json((run_dir / "manifest.json").read_bytes())


def summary_of(run_dir):
    return Summary.model_validate_json((run_dir / "summary.json").read_bytes())


def sha256_of(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def assert_follows(later, earlier):
    """One run's manifest vouches for the other's."""
    link = manifest_of(later).previous
    assert (link.run_id, link.manifest_sha256) == (earlier.name, sha256_of(earlier / "manifest.json"))


def notices_in(runs, tray):
    """The events of a plan's notices that are `waiting`, or `sent`."""
    paths = (runs.parent / ".journal" / runs.name / tray).glob("*.json")
    return [json.loads(path.read_bytes())["event"] for path in paths]


def assert_predict_repeats_the_run(summary, data, stage=1):
    """From a copy of rule.json alone. Returns the arms that are advised."""
    rule = shutil.copy(summary.run_dir / "rule.json", summary.run_dir.parents[1])
    main(["predict", rule, str(data), "--stage", str(stage), "--out", out := f"{rule}.{stage}.parquet"])
    stored = read_table(summary, "recommendations", "patients").query("stage == @stage")
    scores = pd.read_parquet(out).set_index("file_row").loc[stored.file_row]
    assert list(scores.recommended.astype(str)) == list(stored.recommended)
    assert np.allclose(scores.benefit, stored.benefit, equal_nan=True)
    return set(stored.recommended)
