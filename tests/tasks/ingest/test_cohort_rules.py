"""Eligibility, and the user's own expectations."""

import json

import pandas as pd
import pytest
from helpers import registry, write_study

from blipflow.estimators import DataError, PlanError
from blipflow.schemas import load_plan
from blipflow.tasks.commands.check import check_plan

FRAME = registry().assign(seen=pd.date_range("2024-01-01 09:00", periods=500, freq="D"))
UNDER_80 = {"type": "expect_column_values_to_be_between", "column": "age", "max_value": 80}


def check(folder, **changes):
    validated, notes = check_plan(load_plan(write_study(folder, FRAME, **changes)))
    return validated, {note.name: note.message for note in notes}


def test_each_filter_is_a_line_of_the_cohort_flow(tmp_path):
    filters = [
        {"column": "seen", "max": "2024-12-31"},
        {"column": "age", "min": 50},
        {"column": "region", "not_among": ["south", "Atlantis"]},
    ]
    validated, notes = check(tmp_path, eligibility=filters)
    in_year = FRAME[:366]
    adults = in_year[in_year.age >= 50]
    expected = [134, len(in_year) - len(adults), (adults.region == "South").sum()]
    assert [exclusion.rows for exclusion in validated.flow.exclusions] == expected
    assert validated.frame.patient.tolist() == adults.patient[adults.region != "South"].tolist()
    assert "Atlantis" in notes["value_not_found"]


def test_a_date_as_the_bound_of_numbers_is_refused(tmp_path):
    with pytest.raises(DataError, match="both be dates or both be numbers"):
        check(tmp_path, eligibility=[{"column": "age", "min": "2024-01-01"}])


def test_an_expectation_stops_the_run_or_warns(tmp_path):
    message = f"'age' fails expect_column_values_to_be_between in {(FRAME.age > 80).sum()} rows"
    with pytest.raises(DataError, match=message):
        check(tmp_path, expectations=[UNDER_80])
    assert message in check(tmp_path, expectations=[UNDER_80 | {"severity": "warning"}])[1]["expectation_failed"]
    assert not check(tmp_path, expectations=[UNDER_80], eligibility=[{"column": "age", "max": 80}])[1]


def test_a_suite_saved_by_great_expectations(tmp_path):
    import great_expectations as gx

    gx.get_context(mode="ephemeral")
    expectations = [
        gx.expectations.ExpectColumnValuesToBeInSet(column="region", value_set=["North"], severity="warning"),
        gx.expectations.ExpectTableRowCountToBeBetween(min_value=100),
    ]
    (tmp_path / "suite.json").write_text(json.dumps(gx.ExpectationSuite("mine", expectations).to_json_dict()))
    validated, notes = check(tmp_path, expectations=[{"suite": "suite.json"}])
    assert [check.passed for check in validated.checks[-2:]] == [False, True]
    assert "'region' fails" in notes["expectation_failed"]


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"type": "expect_column_values_to_be_betwen"}, PlanError, "Did you mean"),
        ({"max_valu": 3}, PlanError, "arguments"),
        ({"row_condition": "age > 3"}, PlanError, "eligibility"),
        ({"column": "agee"}, DataError, "'agee' is not a column"),
    ],
)
def test_a_faulty_expectation_never_passes(tmp_path, changes, error, message):
    with pytest.raises(error, match=message):
        check(tmp_path, expectations=[UNDER_80 | changes])
