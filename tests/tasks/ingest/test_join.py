"""Several files joined by a query."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import PLAN, computed, registry, write_study
from reading import extract_of as read
from without_flow import validated

from blipflow.estimators import DataError, PlanError
from blipflow.flows import analyze
from blipflow.schemas import Plan, load_plan
from blipflow.tasks.runs.folder import RunFolder

FRAME = registry(120)
REGIONS = {1: "East", 2: "North", 3: "South"}
JOIN = "select * from people join results using (patient)"


@pytest.fixture
def folder(tmp_path):
    people = FRAME[["patient", "age", "cost"]].assign(region=FRAME.region.map({v: k for k, v in REGIONS.items()}))
    pyreadstat.write_sav(people, tmp_path / "people.sav", variable_value_labels={"region": REGIONS})
    FRAME[["patient", "age", "drug", "visits"]][::-1].to_csv(tmp_path / "results.csv", index=False)
    return tmp_path


def plan_for(folder, query=JOIN, data=(), **changes):
    tables = {"people": str(folder / "people.sav"), "results": str(folder / "results.csv")}
    return Plan.parse(PLAN | {"data": {"tables": tables, "query": query, "id": "patient", **dict(data)}} | changes)


def test_a_join_gives_the_table_that_it_was_split_from(folder):
    data = validated(plan_for(folder))
    ours = data.frame.sort_values("patient").reset_index(drop=True)
    pd.testing.assert_frame_equal(ours.astype(object), FRAME.astype(object), check_like=True)
    assert data.notes == ()


def test_visits_are_summarised_after_their_missing_codes_and_dates_are_read(folder):
    visits = pd.DataFrame({
        "patient": np.repeat(FRAME.patient, 3),
        "day": ["13/01/2024", "20/02/2024", "01/03/2024"] * 120,
        "lab": ["1,5", "2,5", "-99"] * 120,
    })  # fmt: skip
    visits.to_csv(folder / "results.csv", sep=";", index=False)
    query = """with v as (select patient, avg(LAB) as mean, max(day) - min(day) as span, count(*) - 102 as n
               from results group by patient) select patient, mean, span, n from people join v using (patient)"""
    extract = read(plan_for(folder, query, {"missing_values": [-99]}, modifiers=["mean", "span", "n"]))
    assert extract.frame[["mean", "span", "n"]].drop_duplicates().to_numpy().tolist() == [[2, 48, -99]]


@pytest.mark.parametrize(
    ("selected", "values", "warnings"),
    [
        ("region as area", set(REGIONS.values()), []),
        ("arg_max(region, age) as area", set(REGIONS.values()), []),
        ("coalesce(region::int, 1) as area", set(REGIONS.values()), []),
        ("4 - region as area", {1, 2, 3}, ["labels_lost"]),
    ],
)
def test_labels_follow_only_a_copy(folder, selected, values, warnings):
    query = f"select * from (select patient, {selected} from people group by patient, region)"
    extract = read(plan_for(folder, query, modifiers=["area"]))
    assert (set(extract.frame.area), [note.name for note in extract.notes]) == (values, warnings)


def test_patients_whom_a_join_drops_are_counted(folder):
    FRAME[7:].to_csv(folder / "results.csv", index=False, columns=["patient", "drug", "visits"])
    (note,) = read(plan_for(folder)).notes
    assert (note.name, note.facts["table"], note.facts["patients"].count) == ("not_in_query", "people", 7)


def test_copies_of_a_column_that_differ_are_refused(folder):
    FRAME.assign(age=FRAME.age + 1).to_csv(folder / "results.csv", index=False, columns=["patient", "age", "drug"])
    with pytest.raises(DataError, match="more than one column called 'age'"):
        read(plan_for(folder))


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("select * from '{folder}/results.csv'", "may read only 'people' and 'results'"),
        ("select * from people, read_csv('{folder}/results.csv')", "calls 'read_csv'"),
        ("select (select count(*) from glob('{folder}/*')) from people", "calls 'glob'"),
        ("select * from information_schema.tables", "may read only"),
        ("select * from query('select 1')", "calls 'query'"),
        ("select * from peple", "Did you mean 'people'"),
        ("copy people to '{folder}/out.csv'", "can only read"),
        ("select 1; select 2", "can only read"),
        ("set enable_external_access = true", "can only read"),
        ("select *, random() from people", "'random'"),
        ("select * from people where current_date > date '2020-01-01'", "'current_date'"),
        ("select * from people using sample 10", "'sample'"),
        ("select from where", "not valid SQL"),
        ("select patient, agee from people", '"agee" .*not found'),
    ],
)
def test_a_query_reads_its_tables_and_nothing_else(folder, query, message):
    with pytest.raises(PlanError, match=message):
        read(plan_for(folder, query.format(folder=folder)))
    assert not (folder / "out.csv").exists()


def test_the_database_itself_opens_no_file(folder):
    """A name of the query's own hides a file's from the check of its text, outside the part that defines it."""
    path = folder / "results.csv"
    query = f"""select * from people, (with "{path}" as (select 1) select 2) as hidden, "{path}" """
    with pytest.raises((PlanError, DataError), match="Permission"):
        read(plan_for(folder, query))


def test_a_failure_among_the_rows_quotes_none(folder):
    with pytest.raises(DataError, match="Conversion Error") as caught:
        read(plan_for(folder, "select patient, drug::int as drug from results"))
    assert "usual" not in str(caught.value) and "new" not in str(caught.value)


def test_an_endless_query_is_stopped(folder):
    query = "select patient, sum(range) as age from people, range(1000000000000) group by patient"
    with pytest.raises(DataError, match=r"data\.timeout"):
        read(plan_for(folder, query, {"timeout": 0.2}))


def test_each_table_is_in_the_cache_key_and_the_audit_trail(folder, server):
    data = {"tables": {"people": "people.sav", "results": "results.csv"}, "query": JOIN, "id": "patient"}
    changes = {
        "derive": {"old": "age >= 60"},
        "modifiers": ["old", "region"],
        "inference": {"bootstrap": 0, "folds": 0},
    }
    plan = write_study(folder, data=data, **changes)
    first = analyze(plan)
    FRAME[1:].to_csv(folder / "results.csv", index=False, columns=["patient", "drug", "visits"])
    second = analyze(plan)
    assert "ingest" in computed(second)
    assert second.changes[0] == "Changed: the data (results)."
    before, after = (RunFolder.named(run.run_dir).manifest.input.tables for run in (first, second))
    assert [before[name].sha256 == after[name].sha256 for name in ("people", "results")] == [True, False]
    assert str(folder) not in second.report.read_text()
    assert RunFolder.named(second.run_dir).plan == load_plan(plan)


@pytest.mark.parametrize(
    ("query", "warnings"),
    [
        ("select patient, region from people union all select patient, place from results", ["labels_lost"]),
        ("select patient, r.region from people p join results r using (patient)", []),
    ],
)
def test_labels_do_not_pass_to_another_tables_codes(folder, query, warnings):
    FRAME[["patient"]].assign(region=1, place=2).to_csv(folder / "results.csv", index=False)
    extract = read(plan_for(folder, query))
    assert (extract.frame.region.dtype.kind in "if", [note.name for note in extract.notes]) == (True, warnings)


def test_a_query_sees_words_and_codes_as_a_plan_does(folder):
    results = FRAME[["patient"]].assign(drug=["Aspirin", "Aspirin", "ASPIRIN"] * 40, dx=["250.1", "250.10"] * 60)
    results.to_csv(folder / "results.csv", index=False)
    query = "select patient, dx as age from results where drug = 'Aspirin' and dx = '250.10'"
    assert read(plan_for(folder, query)).frame.patient.tolist() == FRAME.patient[1::2].tolist()


def test_numbers_among_words_are_not_ranked_as_text(folder):
    FRAME[["patient"]].assign(value=["9", "101", "NEG"] * 40).to_csv(folder / "results.csv", index=False)
    with pytest.raises(PlanError, match="9 comes after 101"):
        read(plan_for(folder, "select max(value) as age from results"))
    assert read(plan_for(folder, "select max(try_cast(value as double)) as age from results")).frame.age[0] == 101


def test_ids_that_find_no_match_in_an_outer_join_are_counted(folder):
    FRAME.assign(patient=FRAME.patient.mask(FRAME.index < 9, "X" + FRAME.patient)).to_csv(folder / "results.csv")
    (note,) = read(plan_for(folder, "select patient, drug from people left join results using (patient)")).notes
    assert (note.facts["table"], note.facts["patients"].count) == ("results", 9)
