"""An extract that has shrunk is not published until its owner accepts it."""

import json
import os
import shutil
import sqlite3
from contextlib import closing

import pytest
from helpers import FORMAT_1_RUNS, PLAN, registry, write_study
from without_flow import QUICK, published

from blipflow.cli import main
from blipflow.estimators import DataError
from blipflow.flows import analyze
from blipflow.tasks.runs.folder import RunFolder
from blipflow.tasks.runs.notices import Outbox

REGISTRY = registry(400)
FAST = {"inference": QUICK | {"folds": 0}}


def run(folder, frame=REGISTRY, reason="", **changes):
    return published(write_study(folder, frame, **FAST | changes), accept_smaller=reason)


def test_small_losses_add_up_and_an_acceptance_sets_a_new_level(tmp_path):
    first = run(tmp_path)
    assert run(tmp_path, REGISTRY[:375], "Nothing needs accepting").manifest.accepted is None
    for reason in ("", " "):
        with pytest.raises(DataError, match=f"fell from 400 to 350 since run {first.run_id}"):
            run(tmp_path, REGISTRY[:350], reason)
    assert run(tmp_path, REGISTRY[:350], "A site left").manifest.accepted.reason == "A site left"
    assert run(tmp_path, REGISTRY[:340]).manifest.accepted is None
    with pytest.raises(DataError, match="from 350 to 300"):
        run(tmp_path, REGISTRY[:300])


@pytest.mark.parametrize(
    ("column", "spoilt", "changes", "fall"),
    [
        ("visits", None, {"missing": "drop"}, "a value of 'visits' fell from 400 to 250"),
        ("age", None, {"missing": {"covariates": "impute", "imputations": 2}}, "a value of 'age' fell from 400 to 250"),
        ("drug", "B2", {"treatment": PLAN["treatment"] | {"arms": ["usual", "new"]}}, "exclusions fell from 400 to"),
    ],
)
def test_rows_that_are_there_but_emptied_or_recoded_count_as_lost(tmp_path, column, spoilt, changes, fall):
    run(tmp_path, **changes)
    with pytest.raises(DataError, match=fall):
        run(tmp_path, REGISTRY.assign(**{column: REGISTRY[column].where(REGISTRY.index < 250, spoilt)}), **changes)


def test_a_change_of_the_plan_is_no_shrinkage_and_hides_none(tmp_path):
    older = {"eligibility": [{"column": "age", "min": 60}]}
    run(tmp_path, REGISTRY[:390])
    assert run(tmp_path, REGISTRY[:395], **older).summary.n_rows < 250
    without_east = {"data": PLAN["data"] | {"missing_values": {"region": ["East"]}}, "missing": "drop"}
    assert run(tmp_path, **without_east).summary.n_rows < 300
    with pytest.raises(DataError, match="from 400 to 300"):
        run(tmp_path, REGISTRY[:300], eligibility=[{"column": "age", "min": 50}])


def test_a_pattern_is_one_source_and_another_file_is_not(tmp_path):
    nightly = {"data": {"source": "night-*.csv", "id": "patient"}}
    REGISTRY.to_csv(tmp_path / "night-1.csv", index=False)
    os.utime(tmp_path / "night-1.csv", (0, 0))
    run(tmp_path, **nightly)
    run(tmp_path, REGISTRY[:200])
    REGISTRY[:200].to_csv(tmp_path / "night-2.csv", index=False)
    with pytest.raises(DataError, match="from 400 to 200"):
        run(tmp_path, **nightly)


def test_a_joined_table_that_was_cut_is_seen_though_the_result_is_whole(tmp_path):
    query = "select p.*, coalesce(n, 0) as visits from p left join v using (patient)"
    joined = {"data": {"tables": {"p": "extract.csv", "v": "visits.csv"}, "query": query, "id": "patient"}}
    people, visits = REGISTRY.drop(columns="visits"), REGISTRY[["patient"]].assign(n=REGISTRY.visits)
    visits.to_csv(tmp_path / "visits.csv", index=False)
    run(tmp_path, people, **joined)
    visits[:300].to_csv(tmp_path / "visits.csv", index=False)
    with pytest.raises(DataError, match="table 'v' fell from 400 to 300"):
        run(tmp_path, people, **joined)


def test_a_database_is_held_to_the_same_query_only(tmp_path, monkeypatch):
    def querying(query, frame):
        with closing(sqlite3.connect(tmp_path / "registry.db")) as database:
            frame.to_sql("p", database, index=False, if_exists="replace")
        return run(tmp_path, data={"connection": {"env": "REGISTRY"}, "query": query, "id": "patient"})

    monkeypatch.setenv("REGISTRY", f"sqlite:///{tmp_path}/registry.db")
    querying("select * from p", REGISTRY)
    assert querying("select * from p where age > 60", REGISTRY).summary.n_rows < 250
    with pytest.raises(DataError, match="from 400 to 300"):
        querying("select * from p", REGISTRY[:300])


def test_neither_a_move_nor_a_damaged_run_loses_the_level_and_a_threshold_hides_the_counts(tmp_path):
    (tmp_path / "old").mkdir()
    shutil.rmtree(run(tmp_path / "old").path / "patients")
    (run(tmp_path / "old").path / "manifest.json").write_text("")
    (tmp_path / "old").rename(tmp_path / "new")
    with pytest.raises(DataError, match="fell by about 50% since"):
        run(tmp_path / "new", REGISTRY[:203], disclosure={"threshold": 10})


def test_a_run_whose_plan_cannot_be_read_still_sets_the_level(tmp_path):
    (run(tmp_path).path / "plan.yaml").write_text("?")
    with pytest.raises(DataError, match="from 400 to 200"):
        run(tmp_path, REGISTRY[:200])


def test_an_earlier_releases_run_sets_the_level(tmp_path):
    stored = RunFolder.latest(FORMAT_1_RUNS)
    path = shutil.copytree(stored.path, tmp_path / "runs" / "study" / stored.run_id)
    (path / "plan.yaml").write_text(stored.plan.with_source(tmp_path / "extract.csv").to_yaml())
    with pytest.raises(DataError, match=f"from {stored.summary.n_rows} to 200 since run {stored.run_id}"):
        run(tmp_path, REGISTRY[:200])


def test_a_cut_file_is_refused_aloud_each_time_and_its_acceptance_is_on_record(server, tmp_path, capsys):
    plan, runs = write_study(tmp_path, REGISTRY, inference=QUICK), tmp_path / "runs" / "study"
    first = analyze(plan)
    write_study(tmp_path, REGISTRY[:200], inference=QUICK)
    for _ in range(2):  # the second finds its steps cached
        with pytest.raises(DataError, match=r"(?s)from 400 to 200.*--accept-smaller"):
            analyze(plan)
    assert RunFolder.latest(runs).run_id == first.run_id
    assert ["has shrunk" in path.read_text() for path in runs.glob("*-refused.txt")] == [True, True]
    notices = [json.loads(path.read_text()) for path in Outbox(runs).folder.glob("sent/*.json")]
    assert [notice["event"] for notice in notices] == ["validation.failed"] * 2

    main(["run", str(plan), "--accept-smaller", "Two sites left"])
    accepted = RunFolder.latest(runs)
    assert accepted.summary.monitoring.look == 2
    assert "A smaller extract was accepted: Two sites left" in accepted.summary.report.read_text()
    main(["verify", str(runs)])
    assert f"{accepted.manifest.accepted.account} accepted it: Two sites left" in capsys.readouterr().out
    assert "Your reason" in analyze.parameters.properties["accept_smaller"]["description"]  # Prefect's form
