"""Removing a patient who withdraws."""

import shutil

import pandas as pd
import pytest
from helpers import FORMAT_1_RUNS, PLAN, registry, write_study
from stored_runs import (
    alterations,
    cli,
    refusal,
    runs_in,
    summary_of,
)
from without_flow import QUICK, published, without_drawing

from blipflow.cli import main
from blipflow.flows import validate

REGISTRY = registry(400).assign(patient=[f"P-{k:04}" for k in range(400)])
PATIENT = "P-0250"


def run(folder, frame, **changes):
    return published(write_study(folder, frame, inference=QUICK, **changes))


def files_with(patient, out):
    def text(path):
        return pd.read_parquet(path).to_csv() if path.suffix == ".parquet" else path.read_text()

    return [path for path in out.rglob("*") if path.is_file() and patient in text(path)]


def test_the_patient_is_nowhere_and_the_runs_still_serve(server, tmp_path, capsys, monkeypatch):
    before, held = run(tmp_path, REGISTRY[:200]), run(tmp_path, REGISTRY)
    runs, rows = held.path.parent, held.table("patients/data")
    shutil.copytree(held.path, runs / "submitted")
    registry(300, seed=1).to_csv(tmp_path / "others.csv", index=False)
    with without_drawing():
        validate(before.path, tmp_path / "extract.csv")
        assert {".cache", "validations", "submitted"} < {
            part for path in files_with(PATIENT, runs.parent) for part in path.parts
        }
        for patient in (PATIENT, "P-0251"):
            main(["withdraw", str(runs), patient])
            assert files_with(patient, runs.parent) == []
        assert validate(held.path, tmp_path / "others.csv").n_rows == 300
    pd.testing.assert_frame_equal(held.table("patients/data"), rows.drop([251, 252]))

    capsys.readouterr()
    main(["verify", str(before.path)])
    assert "patient" not in capsys.readouterr().out
    main(["verify", str(held.path)])
    assert capsys.readouterr().out.count("removed a patient") == 2
    monkeypatch.setenv("PREFECT_API_URL", server)
    assert "A patient was removed" in refusal(capsys, "verify", held.path, "--recompute")
    assert "Rows analysed: 398; before, 400." in run(tmp_path, REGISTRY.drop([250, 251])).summary.changes


def test_a_withdrawal_excuses_no_other_change(tmp_path, capsys):
    held = run(tmp_path, REGISTRY)
    nuisance = (held.path / "patients" / "nuisance.parquet").read_bytes()
    held.table("patients/data").assign(visits=0).to_parquet(held.path / "patients" / "data.parquet")
    main(["withdraw", str(held.path.parent), PATIENT])
    assert files_with(PATIENT, held.path) == []
    assert alterations(capsys, held.path) == ["patients/data.parquet has been altered."]
    (held.path / "patients" / "nuisance.parquet").write_bytes(nuisance)  # as from a backup
    assert len(alterations(capsys, held.path)) == 2


def test_an_earlier_releases_runs_and_an_id_that_is_a_number(tmp_path):
    runs = shutil.copytree(FORMAT_1_RUNS, tmp_path / "runs" / "study")
    main(["withdraw", str(runs), "00007"])
    for run_dir in runs_in(runs):
        cli("verify", run_dir)
        assert len(pd.read_parquet(run_dir / "patients" / "data.parquet")) == summary_of(run_dir).n_rows - 1

    REGISTRY.assign(patient=REGISTRY.index + 1e10).to_stata(tmp_path / "extract.dta")
    held = run(tmp_path, REGISTRY, name="other", data=PLAN["data"] | {"source": "extract.dta"})
    main(["withdraw", str(held.path.parent), "10000000007"])
    cli("verify", held.path)
    assert len(held.table("patients/data")) == 399


@pytest.mark.parametrize(("data", "message"), [({}, "no plan with a `data.id`"), (PLAN["data"], "No run has")])
def test_it_is_an_error_if_the_patient_cannot_be_found(tmp_path, capsys, data, message):
    held = run(tmp_path, REGISTRY, data={"source": "extract.csv"} | data)
    with pytest.raises(SystemExit, match="2"):
        main(["withdraw", str(held.path.parent), "P-250"])
    assert message in capsys.readouterr().err
