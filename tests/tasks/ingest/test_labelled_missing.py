"""A code that the file labels as missing is missing, and a label that only sounds so is not."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import registry, write_study
from without_flow import QUICK, fitted, predicted, published, validated

from blipflow.estimators import DataError
from blipflow.flows import validate
from blipflow.schemas import load_plan

CATEGORY = {"modifiers": ["x"]}
NUMBER = {"modifiers": ["I(x)"]}
BINARY = {"outcome": {"column": "x", "type": "binary", "better": "lower"}}
STATED = {"outcome": BINARY["outcome"] | {"event_value": 1}}
STATUS = {"outcome": {"column": "cost", "type": "survival", "event": "x", "event_value": 1, "horizon": 900}}
STATUS["outcome"]["better"] = "higher"


def plan_on(folder, frame, labels, query=None, data=(), **changes):
    pyreadstat.write_dta(frame, folder / "extract.dta", variable_value_labels=labels)
    source = {"tables": {"t": "extract.dta"}, "query": query} if query else {"source": "extract.dta"}
    settings = {"data": source | {"id": "patient"} | dict(data), "missing": "drop", "confounders": []}
    return write_study(folder, frame, inference=QUICK, **settings | changes)


def rows_left(folder, labels, **changes):
    """Of 300, which the codes share equally."""
    frame = registry(300).assign(x=np.resize(list(labels), 300))
    return len(validated(load_plan(plan_on(folder, frame, {"x": labels}, **changes))).frame)


@pytest.mark.parametrize("query", [None, "select * from t"])
@pytest.mark.parametrize(
    ("labels", "changes", "n_rows"),
    [
        ({1: "Never", 2: "Ever", 9: "9. Don't know / refused"}, CATEGORY, 200),
        ({1: "Never", 2: "Ever", 9: "Prefer not to say"}, CATEGORY, 200),
        ({1: "Lung", 2: "Unknown primary", 3: "Not applicable"}, CATEGORY, 300),
        ({1: "Never", 2: "Ever", 9: "Unknown"}, CATEGORY | {"data": {"as_written": ["x"]}}, 300),
        ({1: "Never", 2: "Ever", 9: "Unknown"}, CATEGORY | {"eligibility": [{"column": "x", "among": [1, 2, 9]}]}, 300),
        ({1: "Mild", 2: "Severe", 8: "Not applicable"}, NUMBER, 200),
        ({1: "Mild", 2: "Severe", 8: "Not applicable"}, {"derive": {"z": "x >= 2"}, "modifiers": ["z"]}, 200),
        ({0: "None missing", 1: "One", 2: "Two"}, NUMBER, 300),
        ({0: "Alive", 1: "Dead", 7: "Lost to follow-up"}, BINARY, 200),
        ({0: "Alive", 1: "Dead", 7: "Vital status unknown"}, STATED, 200),
        ({0: "Accepted", 1: "Refused"}, BINARY, 300),
        ({0: "No response", 1: "Response"}, STATED, 300),
        ({0: "Alive", 1: "Dead", 7: "Lost to follow-up"}, STATUS, 300),
        ({0: "Alive", 1: "Dead", 9: "Unknown"}, STATUS, 200),
        ({0: "Dead", 1: "Alive"}, STATED, 300),
    ],
)
def test_what_a_label_means_depends_on_how_its_column_is_used(tmp_path, query, labels, changes, n_rows):
    assert rows_left(tmp_path, labels, query=query, **changes) == n_rows


@pytest.mark.parametrize(
    ("labels", "changes", "key"),
    [
        ({1: "Complete", 2: "Partial", 3: "No response"}, NUMBER, "as_written"),
        ({0: "Dead", 1: "Alive"}, BINARY, "event_value"),
    ],
)
def test_a_label_that_could_mean_two_things_names_the_key(tmp_path, labels, changes, key):
    with pytest.raises(DataError, match=key):
        rows_left(tmp_path, labels, **changes)


def with_unknown_ages(frame, code, n):
    return frame.assign(age=frame.age.round().astype(int).mask(frame.index < n, code))


def test_run_predict_and_validate_agree_whichever_file_has_the_labels(tmp_path):
    labels = {"age": {-99: "Missing", -98: "Age not recorded"}}
    run = published(plan_on(tmp_path, with_unknown_ages(registry(), -99, 16), labels))
    assert (run.summary.n_rows, run.summary.selected) == (484, ["age"])

    new = registry(400, seed=1).assign(patient=[f"N{k}" for k in range(400)])
    with_unknown_ages(new, -98, 30).to_csv(tmp_path / "new.csv", index=False)  # a code that the run never met
    pyreadstat.write_sav(
        with_unknown_ages(new, 999, 30), tmp_path / "new.sav", variable_value_labels={"age": {999: "Unknown"}}
    )
    for name in ("new.csv", "new.sav"):
        unscored = predicted(run.rule, tmp_path / name, tmp_path).recommended.isna()
        assert unscored.tolist() == [True] * 30 + [False] * 370
        with patch("blipflow.estimators.views.canvas.Picture.__str__", return_value=""):
            assert validate(run.path, tmp_path / name).n_rows == 370


def test_a_category_that_the_plan_kept_is_scored(tmp_path):
    frame = registry().assign(x=lambda frame: pd.cut(frame.age, [0, 55, 65, 200], labels=False) + 1)
    keeping = {"eligibility": [{"column": "x", "among": [1, 2, 3]}]} | CATEGORY
    rule = fitted(load_plan(plan_on(tmp_path, frame, {"x": {1: "Young", 2: "Middle", 3: "Unknown"}}, **keeping)))[0]
    assert predicted(rule, tmp_path / "extract.dta", tmp_path).recommended.notna().all()
