"""Plans and records of earlier formats are upgraded as they are read, and those of a later one are refused."""

import copy
import json
import shutil
import warnings

import pytest
from helpers import FORMAT_1_RUNS, PLAN, write_study
from stored_runs import (
    cli,
    manifest_of,
    refusal,
    runs_in,
    sha256_of,
    summary_of,
)

from blipflow.cli import main
from blipflow.estimators import PDR, BlipflowWarning, PlanError, PolicyTree, Rule, ValueSearch
from blipflow.schemas import Plan
from blipflow.tasks.runs.folder import RunFolder

RETIRED = [  # each with the value that is gone, and the one that always applies
    ("method", "rounding", "none", "auto"),
    ("method", "decisions", "effect", "absolute"),
    ("method", "grid_size", 20, None),
    ("method", "grid_ratio", 0.1, None),
    ("data", "leading_zeros", "numbers", "auto"),
    ("missing", "imputation_model", "linear", "auto"),
]


def with_key(section, key, value):
    return PLAN | {section: PLAN.get(section, {}) | {key: value}}


@pytest.mark.parametrize("version", [{}, {"format_version": 2}])
@pytest.mark.parametrize(("section", "key", "gone", "applies"), RETIRED)
def test_a_retired_key_is_dropped_with_a_warning_if_it_asked_for_something(section, key, gone, applies, version):
    with warnings.catch_warnings(action="error"):
        assert Plan.parse(with_key(section, key, applies) | version) == Plan.parse(PLAN)
    given = with_key(section, key, gone) | version
    untouched = copy.deepcopy(given)
    with pytest.warns(BlipflowWarning, match=f"`{section}.{key}` is no longer an option"):
        assert Plan(**given) == Plan.parse(given) == Plan.parse(PLAN)
    assert given == untouched


def test_a_compared_methods_retired_key_is_dropped_too():
    with pytest.warns(BlipflowWarning, match="`compare.rounding` is no longer"):
        plan = Plan.parse(PLAN | {"compare": ["c_learning", {"name": "a_learning", "rounding": "none"}]})
    assert plan == Plan.parse(PLAN | {"compare": ["c_learning", "a_learning"]})


@pytest.mark.parametrize("key", ["population", "generations", "bandwidth"])
def test_so_is_a_setting_of_the_search(key):
    with pytest.warns(BlipflowWarning, match=f"`method.{key}` is no longer an option, and is ignored"):
        plan = Plan.parse(PLAN | {"method": {"name": "value_search", "smooth": False, key: 20}})
    assert plan == Plan.parse(PLAN | {"method": {"name": "value_search", "smooth": False}})


@pytest.mark.parametrize(
    ("name", "key", "only", "other"),
    [
        ("policy_tree", "variant", "default", "paper"),
        ("r_learner", "variant", "default", "paper"),
        ("value_search", "penalty", "none", "lasso"),
    ],
)
def test_an_option_that_had_one_value_is_dropped_and_another_value_is_still_refused(name, key, only, other):
    stored = PLAN | {"format_version": 2, "method": {"name": name, key: only}, "compare": [{"name": name, key: only}]}
    with warnings.catch_warnings(action="error"):
        assert Plan.parse(stored) == Plan.parse(PLAN | {"method": name, "compare": [name]})
    with pytest.raises(PlanError, match=f"`{key}` is no longer an option"):
        Plan.parse(PLAN | {"method": {"name": name, key: other}})


def test_other_methods_keep_those_options():
    plan = Plan.parse(PLAN | {"format_version": 2, "method": {"name": "pdr", "variant": "paper", "penalty": "none"}})
    assert (plan.method.variant, plan.method.penalty) == ("paper", "none")


def test_in_todays_format_a_retired_option_is_refused_with_the_step_to_take():
    with pytest.raises(PlanError, match=r"`grid_size` is no longer an option: .*`penalty: lasso`.*Delete it"):
        Plan.parse(with_key("method", "grid_size", 20) | {"format_version": 3})


@pytest.mark.parametrize(
    ("estimator", "key", "value"),
    [(PDR, "grid_ratio", 0.1), (ValueSearch, "generations", 5), (PolicyTree, "variant", "default")],
)
def test_so_it_is_in_python(estimator, key, value):
    with pytest.raises(PlanError, match=f"`{key}` is no longer an option: .*Delete it"):
        estimator(outcome="count", better="higher", **{key: value})


def test_format_1_gets_todays_defaults_and_keeps_what_it_states():
    stated = PLAN | {"method": {"baseline": "linear"}}
    with pytest.warns(BlipflowWarning, match="no longer chooses the defaults"):
        plan = Plan.parse(stated | {"format_version": 1})
    assert plan == Plan.parse(stated)
    assert (plan.format_version, plan.method.baseline, plan.method.penalty) == (3, "linear", "auto")


def test_reading_stored_runs_warns_of_nothing():
    earlier, later = runs_in(FORMAT_1_RUNS)
    with warnings.catch_warnings(action="error"):
        cli("diff", earlier, later)  # which reads their plans, rules, summaries and manifests
        assert summary_of(later).format_version == manifest_of(later).format_version == 3


@pytest.mark.parametrize("version", [0, "two", [1], {}])
def test_a_version_that_never_was_is_a_fault_of_the_plan(version):
    with pytest.raises(PlanError, match="format_version"):
        Plan.parse(PLAN | {"format_version": version})


def test_a_later_plan_is_refused_for_its_format_and_not_for_its_keys(tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["check", str(write_study(tmp_path, format_version=4, strategies=[]))])
    shown = capsys.readouterr().err
    assert "format 4 is that of a later blipflow" in shown
    assert "unknown key" not in shown


@pytest.mark.parametrize("name", ["rule", "summary", "manifest"])
def test_a_later_runs_file_is_refused_for_its_format(name, tmp_path, capsys):
    earlier, later = runs_in(shutil.copytree(FORMAT_1_RUNS, tmp_path / "study"))
    path, manifest = later / f"{name}.json", later / "manifest.json"
    before = sha256_of(path)
    path.write_text(json.dumps(json.loads(path.read_bytes()) | {"format_version": 4, "strategies": []}))
    manifest.write_text(manifest.read_text().replace(before, sha256_of(path)))
    assert f"{name}.json: format 4 is that of a later blipflow" in refusal(capsys, "diff", earlier, later)


def test_a_later_rule_is_refused_in_python():
    with pytest.raises(ValueError, match="format 4 is that of a later blipflow"):
        Rule.model_validate_json('{"format_version": 4, "strategies": []}')


def test_a_table_that_a_run_did_not_write_is_empty_but_a_lost_one_is_missed(tmp_path):
    run = RunFolder(shutil.copytree(RunFolder.latest(FORMAT_1_RUNS).path, tmp_path / "run"))
    assert run.table("tables/average_effects", ["estimate"]).shape == (0, 1)
    (run.path / "tables" / "value.parquet").unlink()
    with pytest.raises(ValueError, match="missing or damaged"):
        run.table("tables/value")
