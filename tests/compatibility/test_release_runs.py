"""Run folders that release 8108770 wrote, for every method and outcome type, still verify, predict and recompute."""

import tarfile

import numpy as np
import pandas as pd
import pytest
from cases import RUNS
from helpers import RELEASE

from blipflow.cli import main
from blipflow.estimators.core.runner import IN_PROCESS
from blipflow.estimators.pipeline.order import analyse
from blipflow.flows.audit import recompute
from blipflow.tasks.run_folders import recomputing
from blipflow.tasks.run_folders.folder import RunFolder
from blipflow.tasks.steps.report import write_report
from blipflow.tasks.storage.housekeeping import in_use
from blipflow.tasks.storage.store import Store

pytestmark = pytest.mark.slow
each_run = pytest.mark.parametrize("name", RUNS)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    with tarfile.open(RELEASE / "runs.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


@each_run
def test_it_verifies_and_its_rule_gives_its_own_recommendations(name, runs, tmp_path, capsys):
    main(["verify", str(runs / name)])
    assert "are as the run wrote them" in capsys.readouterr().out
    run = RunFolder.named(runs / name)
    for stage, stored in run.table("patients/recommendations").groupby("stage"):
        data, out = run.path / "patients" / "data.parquet", tmp_path / f"{stage}.parquet"
        main(["predict", str(run.path), str(data), "--stage", str(stage), "--out", str(out)])
        reached = run.table("patients/data").index.isin(stored.file_row)
        predicted = pd.read_parquet(out)[reached]
        assert predicted.recommended.astype(str).tolist() == stored.recommended.tolist()
        np.testing.assert_allclose(predicted.benefit, stored.benefit, rtol=1e-9, atol=1e-9)


@each_run
def test_it_recomputes(name, runs, tmp_path, monkeypatch):
    """The flow's own steps and comparison, without Prefect, which would take most of the time."""
    monkeypatch.setattr(recomputing, "TOLERANCE", 1e-9)
    stored = RunFolder.named(runs / name).verified()
    store = Store.under(tmp_path)
    with in_use(store):
        analysis = analyse(IN_PROCESS, recomputing.stored_dataset(store, stored), stored.plan.settings)
        report = write_report(stored.plan, stored.manifest.input.sha256, analysis)
    differences, corrections = (
        list(compare(stored, report.files, report.findings))
        for compare in (recomputing.differences, recomputing.corrections)
    )
    if stored.plan.outcome.type != "survival":
        assert differences == corrections == []
        return
    assert any("value.parquet" in line for line in differences)
    assert ("rule.json differs." in differences) == (name != "benefit_score-survival")  # Cox's score is as it was
    assert ["censoring is now modelled" in line for line in corrections] == [True]


@pytest.mark.parametrize("name", ["stages", "incomplete"])
def test_it_recomputes_as_a_flow(name, runs, server, monkeypatch):
    monkeypatch.setattr(recomputing, "TOLERANCE", 1e-9)
    assert recompute(RunFolder.named(runs / name).path, cores=2) == []
