import pytest
from helpers import PLAN, ROOT, write_study

from blipflow.estimators import PlanError
from blipflow.schemas import Plan, load_plan


def test_the_source_is_relative_to_the_plan_and_the_method_follows_the_outcome(tmp_path):
    plan = load_plan(write_study(tmp_path))
    assert plan.data.source == str(tmp_path / "extract.csv")
    assert plan.method.name == "pdr"


def test_a_stored_plan_loads_as_the_same_plan(tmp_path):
    changes = {
        "treatment": {"column": "drug", "reference": "No"},
        "method": {"variant": "paper"},
        "missing": "drop",
    }
    plan = load_plan(write_study(tmp_path, propensity={"terms": []}, labels={"age": "Âge: 1e3"}, **changes))
    (tmp_path / "copy.yaml").write_text(plan.to_yaml(), encoding="utf-8")
    assert load_plan(tmp_path / "copy.yaml") == plan


@pytest.mark.parametrize("path", [*ROOT.glob("examples/*.yaml"), *ROOT.glob("cli/demos/*.yaml")], ids=lambda p: p.name)
def test_bundled_plans_load(path):
    assert load_plan(path).specification.stages[0].candidates


def test_an_arm_called_no_is_text():
    assert load_plan(ROOT / "examples" / "rhc.yaml").treatment.reference == "No"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"modifers": []}, "unknown key 'modifers'. Did you mean 'modifiers'"),
        ({"outcome": {"column": "y", "type": "count"}}, "outcome.better: this key is required"),
        ({"outcome": {"column": "y", "type": "counts", "better": "lower"}}, "Did you mean 'count'"),
        ({"outcome": {"column": "y", "type": "binary", "better": "lower", "exposure": "t"}}, "for counts"),
        ({"method": {"name": "pdrr"}}, "Did you mean 'pdr'"),
        ({"method": {"name": "pdr", "tunning": "cv"}}, "Did you mean 'tuning'"),
        (
            {"method": "pdr", "outcome": {"column": "y", "type": "continuous", "better": "lower"}},
            "count and binary",
        ),
        ({"propensity": {"known": 0.5, "column": "ps"}}, "only one of"),
        ({"propensity": {"known": 1}}, "less than 1"),
        ({"modifiers": "age"}, "expected a list"),
        ({"treatment": "drug"}, "expected keys and values"),
        ({"name": "../elsewhere"}, "used as a folder"),
        ({"stages": [{"treatment": {"column": "a"}}]}, "inside each stage"),
        ({"treatment": None}, "give `treatment`, or `stages`"),
        ({"format_version": 0}, "format_version"),
    ],
)
def test_faults_are_named(changes, message):
    with pytest.raises(PlanError, match=message):
        Plan.parse(PLAN | changes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nseed: 2\n", "line 2.*duplicate key"),
        ("modifiers: [age\nseed: 1", "not valid YAML at line"),
        ("name: !!python/name:os.getcwd\n", "not valid YAML"),
        ("age,sex\n1,2\n", "is not a plan"),
    ],
)
def test_files_that_are_not_plans(tmp_path, text, message):
    (tmp_path / "plan.yaml").write_text(text)
    with pytest.raises(PlanError, match=message):
        load_plan(tmp_path / "plan.yaml")
