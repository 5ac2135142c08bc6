"""An extract that has shrunk is not published until its owner accepts it."""

import os
import shutil
import sqlite3
from contextlib import closing

import pytest
from helpers import FORMAT_1_RUNS, PLAN, registry, write_study
from stored_runs import cli, manifest_of, notices_in, runs_in, summary_of
from without_flow import QUICK, published, without_drawing

from blipflow.cli import main
from blipflow.estimators import DataError
from blipflow.flows import analyze
from blipflow.schemas import load_plan

REGISTRY = registry(400)
FAST = {"inference": QUICK | {"folds": 0}}


def run(folder, frame=REGISTRY, reason="", **changes):
    return published(write_study(folder, frame, **FAST | changes), accept_smaller=reason)


@pytest.fixture(scope="module")
def first_study(tmp_path_factory):
    return run(tmp_path_factory.mktemp("first")).path


@pytest.fixture
def first(first_study, tmp_path):
    """A run of the whole registry, moved with its plan and data into `tmp_path`: a move must not lose its level."""
    shutil.copytree(first_study.parents[2], tmp_path, dirs_exist_ok=True)
    return tmp_path / "runs" / "study" / first_study.name


def test_small_losses_add_up_and_an_acceptance_sets_a_new_level(first, tmp_path):
    assert run(tmp_path, REGISTRY[:375], "Nothing needs accepting").manifest.accepted is None
    with pytest.raises(DataError, match=f"fell from 400 to 350 since run {first.name}"):
        run(tmp_path, REGISTRY[:350], " ")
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


def test_a_damaged_run_does_not_lose_the_level_and_a_threshold_hides_the_counts(first, tmp_path):
    shutil.rmtree(first / "patients")
    (run(tmp_path).path / "manifest.json").write_text("")
    with pytest.raises(DataError, match="fell by about 50% since"):
        run(tmp_path, REGISTRY[:203], disclosure={"threshold": 10})


def test_a_run_whose_plan_cannot_be_read_still_sets_the_level(first, tmp_path):
    (first / "plan.yaml").write_text("?")
    with pytest.raises(DataError, match="from 400 to 200"):
        run(tmp_path, REGISTRY[:200])


def test_an_earlier_releases_run_sets_the_level(tmp_path):
    stored = runs_in(FORMAT_1_RUNS)[-1]
    path = shutil.copytree(stored, tmp_path / "runs" / "study" / stored.name) / "plan.yaml"
    path.write_text(load_plan(path, tmp_path / "extract.csv").to_yaml())
    with pytest.raises(DataError, match=f"from 600 to 200 since run {stored.name}"):
        run(tmp_path, REGISTRY[:200])


def test_a_cut_file_is_refused_aloud_each_time_and_its_acceptance_is_on_record(
    first, server, tmp_path, capsys, monkeypatch
):
    plan, runs = write_study(tmp_path, REGISTRY[:200], **FAST), first.parent
    for _ in range(2):  # the second finds its steps cached
        with pytest.raises(DataError, match=r"(?s)from 400 to 200.*--accept-smaller"):
            analyze(plan)
    assert runs_in(runs) == [first]
    assert ["has shrunk" in path.read_text() for path in runs.glob("*-refused.txt")] == [True, True]
    assert notices_in(runs, "sent") == ["validation.failed"] * 2

    monkeypatch.setenv("PREFECT_API_URL", server)
    with without_drawing():
        cli("run", plan, "--accept-smaller", "Two sites left")
    accepted = summary_of(runs_in(runs)[-1])
    assert accepted.monitoring.look == 2
    assert "A smaller extract was accepted: Two sites left" in accepted.report.read_text()
    main(["verify", str(runs)])
    assert f"{manifest_of(accepted.run_dir).accepted.account} accepted it: Two sites left" in capsys.readouterr().out
    assert "Your reason" in analyze.parameters.properties["accept_smaller"]["description"]  # Prefect's form
