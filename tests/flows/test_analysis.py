"""The flow, against a real Prefect server."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import RUNS, TABLES, analysed_rows, fit_of, plan_of
from helpers import PLAN, RELEASE, computed, public_data, read_table, registry, write_study
from helpers import ROOT as REPOSITORY
from prefect.logging.handlers import APILogHandler

from blipflow.cli import main
from blipflow.cli.demos import write_demo
from blipflow.cli.terminal import show_summary
from blipflow.estimators import PDR, BlipflowWarning, DataError, Rule
from blipflow.flows import analyze, study, validate
from blipflow.flows.audit import recompute
from blipflow.flows.pipeline import PIPELINE
from blipflow.schemas import Manifest, load_plan
from blipflow.tasks.commands.check import check_plan
from blipflow.tasks.runs import cache
from blipflow.tasks.runs.files import file_sha256
from blipflow.tasks.runs.folder import RunFolder

pytestmark = pytest.mark.usefixtures("server")
LAST = ["tables", "rounding", "report"]
STEPS = [
    *("ingest", "validate", "cohort", "learners", "nuisance", "overlap", "cohort weights", "treatment model"),
    *("initial", "path", "select", "refit", "sandwich", "bootstrap", "value", "split"),
    *("prognosis", "average effects", *LAST),
]


@pytest.fixture(scope="module")
def first(server, tmp_path_factory):
    return analyze(write_study(tmp_path_factory.mktemp("first")))


@pytest.fixture
def warm(first, tmp_path):
    """A folder whose cache already holds the first run; moving it must not matter."""
    shutil.copytree(first.run_dir.parents[1] / ".cache", tmp_path / "runs" / ".cache")
    return tmp_path


def assert_predict_repeats_the_run(summary, data, stage=1):
    """From a copy of rule.json alone."""
    rule = shutil.copy(summary.run_dir / "rule.json", summary.run_dir.parents[1])
    main(["predict", rule, str(data), "--stage", str(stage), "--out", out := f"{rule}.{stage}.parquet"])
    stored = read_table(summary, "recommendations", "patients").query("stage == @stage")
    scores = pd.read_parquet(out).set_index("file_row").loc[stored.file_row]
    assert list(scores.recommended) == list(stored.recommended)
    assert np.allclose(scores.benefit, stored.benefit)
    assert stored.recommended.nunique() == 2


def test_the_run_folder_and_its_manifest(first):
    assert first.steps == dict.fromkeys(STEPS, "computed")
    manifest = Manifest.model_validate_json((first.run_dir / "manifest.json").read_text())
    files = {p.relative_to(first.run_dir).as_posix(): p for p in first.run_dir.rglob("*") if p.is_file()}
    tables = "cohort validation balance path coefficients value subgroups allocation"
    assert set(files) >= {
        *("report.html", "summary.json", "manifest.json", "plan.yaml", "rule.json"),
        *(f"tables/{name}.parquet" for name in tables.split()),
        *(f"patients/{name}.parquet" for name in ("data", "nuisance", "recommendations")),
    }
    assert manifest.artifacts == {name: file_sha256(path) for name, path in files.items() if name != "manifest.json"}
    assert manifest.input.sha256 == file_sha256(Path(manifest.input.source))
    assert list(manifest.steps) == STEPS
    assert json.loads(files["summary.json"].read_text())["selected"] == ["age"]


def test_a_rule_that_is_no_advice_says_so_wherever_it_is_shown(first, tmp_path, capsys):
    frame = registry().assign(visits=np.random.default_rng(0).poisson(2, 500))
    summary = analyze(write_study(tmp_path, frame))
    assert summary.no_advice.startswith("This is no advice: ")
    assert RunFolder(summary.run_dir).summary.cautions == [summary.no_advice]
    for page in ("report.html", "calculator.html"):
        assert summary.no_advice in (summary.run_dir / page).read_text(encoding="utf-8")
    show_summary(summary, as_json=False)
    assert summary.no_advice in capsys.readouterr().out
    for rule in (summary.run_dir, summary.run_dir / "rule.json"):
        with pytest.warns(BlipflowWarning, match=summary.no_advice):
            main(["predict", str(rule), str(tmp_path / "extract.csv"), "--out", str(tmp_path / f"{rule.name}.csv")])
    registry(seed=1).assign(patient=range(1000, 1500)).to_csv(tmp_path / "new.csv", index=False)
    validation = validate(summary.run_dir, tmp_path / "new.csv", out=tmp_path / "validation")
    assert summary.no_advice in validation.report.read_text(encoding="utf-8")
    assert (first.no_advice, first.cautions) == ("", [])


def test_the_flow_and_the_python_estimator_give_the_same_numbers(first):
    frame = registry()
    fit = PDR(outcome="count", better="lower").fit(
        frame.visits,
        frame.drug,
        frame[["age", "region"]],
        np.log(frame.cost),
        reference="usual",
        inference=PLAN["inference"],
    )
    pd.testing.assert_frame_equal(read_table(first, "coefficients"), fit.coefficients)
    pd.testing.assert_frame_equal(read_table(first, "value"), fit.value)
    stored = read_table(first, "recommendations", "patients")
    rule = Rule.model_validate_json((first.run_dir / "rule.json").read_text())
    assert list(stored.patient) == list(frame.patient)
    assert list(stored.recommended) == list(rule.recommend(frame)) == list(fit.shared.recommend(frame))


@pytest.mark.parametrize("name", ["stages", "benefit_score-survival", "incomplete"])
def test_the_flow_and_fit_agree_in_every_table(tmp_path, name):
    method, outcome, options, features = RUNS[name]
    case = method, outcome, options, set(features) - {"compare", "disclosure"}
    rows = pd.read_parquet(RELEASE / "registry.parquet")
    analysed_rows(rows, outcome, features).to_parquet(tmp_path / "extract.parquet")
    (tmp_path / "plan.yaml").write_text(json.dumps(plan_of(name, case)))
    summary, fit = analyze(tmp_path / "plan.yaml", cores=1), fit_of(case, rows)
    for table in TABLES:
        pd.testing.assert_frame_equal(read_table(summary, table), getattr(fit, table), rtol=1e-9, obj=table)
    assert summary.warnings == list(map(str, fit.warnings))
    early_warnings = list(map(str, check_plan(load_plan(tmp_path / "plan.yaml"))[1]))
    assert early_warnings == [warning for warning in summary.warnings if warning in early_warnings]


def test_a_second_run_is_all_cache_hits_in_a_new_folder(warm):
    second, third = analyze(write_study(warm)), analyze(load_plan(warm / "plan.yaml"), out=warm / "runs")
    assert computed(second) == computed(third) == set()
    assert second.run_dir != third.run_dir
    shutil.rmtree(warm / "runs" / ".cache")
    assert len(read_table(second, "data", "patients")) == 500


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"inference": {"bootstrap": 6, "folds": 3}}, {"bootstrap", *LAST}),
        ({"inference": {"bootstrap": 4, "folds": 2}}, {"value", "average effects", *LAST}),
        ({"inference": {"bootstrap": 4, "folds": 3, "level": 0.9}}, {"average effects", *LAST}),
        ({"disclosure": {"threshold": 5}}, set(LAST)),
        ({"name": "renamed"}, {"report"}),
        ({"labels": {"age": "Age"}}, {"report"}),
        ({"method": {"tuning": "cv"}}, {"cohort", *STEPS[STEPS.index("initial") :]}),
        ({"method": "a_learning"}, {"cohort", *STEPS[STEPS.index("treatment model") :]}),
        (
            {"expectations": [{"type": "expect_column_values_to_not_be_null", "column": "age"}]},
            {"validate", "report", "ingest"},
        ),
        ({"seed": 2}, set(STEPS[STEPS.index("learners") :])),
    ],
)
def test_a_changed_setting_recomputes_only_what_follows_from_it(warm, changes, expected):
    assert computed(analyze(write_study(warm, **changes))) == expected


def test_a_new_label_refits_no_model_of_a_flexible_rule_for_survival(tmp_path):
    frame = registry().assign(months=lambda f: 1 + f.cost % 23, died=lambda f: f.index % 3 > 0)
    plan = {
        "outcome": {"column": "months", "type": "survival", "event": "died", "horizon": 12, "better": "higher"},
        "method": "r_learner",
    }
    models = {"prognosis", "average effects", "hazard ratios", "assumptions", "importance"}
    assert models < computed(analyze(write_study(tmp_path, frame, **plan)))
    again = analyze(write_study(tmp_path, frame, labels={"died": "demise"}, **plan))
    assert computed(again) == {"report"}
    assert "demise" in again.report.read_text(encoding="utf-8")


def test_subgroups_and_further_outcomes_are_cached_too(tmp_path):
    frame = registry().assign(falls=lambda f: f.index % 3, rash=lambda f: f.index % 2)
    further = {"secondary": [{"column": "rash", "type": "binary", "better": "lower"}], "negative_controls": ["falls"]}
    plan = write_study(tmp_path, frame, subgroups=["region"], inference={"bootstrap": 0, "folds": 2}, **further)
    assert {"prespecified", "report"} < computed(analyze(plan))
    assert computed(analyze(plan)) == set()


def test_one_changed_cell_recomputes(warm):
    frame = registry()
    frame.loc[7, "visits"] += 1
    assert computed(analyze(write_study(warm, frame))) == set(STEPS)


def test_changed_code_recomputes(warm, monkeypatch):
    monkeypatch.setattr(cache, "code_sha256", lambda: "edited")
    assert computed(analyze(write_study(warm))) == set(STEPS)


@pytest.mark.parametrize("folder", ["files", "tasks"])
@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:-9])])
def test_a_damaged_cache_is_repaired(first, warm, folder, damage):
    for path in (warm / "runs" / ".cache" / folder).iterdir():
        damage(path)
    again = analyze(write_study(warm))
    # Here the treatment model is the propensity, so the step before it has just written the very same file.
    assert computed(again) == set(STEPS) - ({"treatment model"} if folder == "files" else set())
    pd.testing.assert_frame_equal(read_table(again, "coefficients"), read_table(first, "coefficients"))
    assert computed(analyze(warm / "plan.yaml")) == set()


def test_one_damaged_file_recomputes_one_step(first, warm):
    digest = file_sha256(first.run_dir / "tables" / "value.parquet")
    (warm / "runs" / ".cache" / "files" / f"{digest}.parquet").write_bytes(b"x")
    assert computed(analyze(write_study(warm))) == {"tables"}


def test_zero_turns_the_bootstrap_and_the_value_off(warm):
    summary = analyze(write_study(warm, inference={"bootstrap": 0, "folds": 0}))
    assert list(summary.steps) == [step for step in STEPS if step not in ("bootstrap", "value")]
    assert summary.verdict == "not_assessed"
    assert read_table(summary, "value").empty


def test_patients_values_reach_neither_prefect_nor_the_aggregates(tmp_path, caplog, capfd):
    caplog.set_level("DEBUG", "prefect.flow_runs")
    frame = registry().assign(patient=lambda f: "MARKER" + f.patient)
    summary = analyze(write_study(tmp_path, frame))
    frame = frame.astype({"age": object})
    frame.loc[3, "age"] = "MARKER"
    with pytest.raises(DataError, match="'age' is not a number"):
        analyze(write_study(tmp_path, frame))
    (tmp_path / "extract.csv").write_text(registry().to_csv(index=False) + "MARKER,1,2,3,4,5,6,MARKER\n")
    with pytest.raises(DataError, match="a row of 8 fields"):
        analyze(tmp_path / "plan.yaml")
    APILogHandler().flush()

    run_dir, *refusals = sorted(summary.run_dir.parent.iterdir())
    assert (run_dir, len(refusals)) == (summary.run_dir, 2)
    assert not any("MARKER" in refusal.read_text() for refusal in refusals)
    logs = caplog.text + "".join(capfd.readouterr())
    assert "a row of 8 fields" in logs
    assert "MARKER" not in logs
    database = b"".join(path.read_bytes() for path in Path(os.environ["PREFECT_HOME"]).glob("prefect.db*"))
    assert b"is not a number" in database
    assert b"MARKER" not in database
    assert not any(b"MARKER" in path.read_bytes() for path in summary.run_dir.glob("*.*"))
    assert not any("MARKER" in pd.read_parquet(path).to_csv() for path in summary.run_dir.glob("tables/*"))


def test_two_stages_are_cached_apart_and_keep_early_finishers(tmp_path):
    plan = load_plan(write_demo("depression", tmp_path))
    plan = plan.model_copy(update={"inference": plan.inference.parse({"bootstrap": 5, "resample": "m_out_of_n"})})
    summary = analyze(plan, out=tmp_path)
    assert (summary.selected, summary.verdict) == (["severity", "side_effects"], "tailoring_helps")
    assert list(summary.steps)[9:11] == ["stage 2 treatment model", "stage 2 initial"]
    assert list(read_table(summary, "recommendations", "patients").groupby("stage").size()) == [1200, 1006]
    assert read_table(summary, "bootstrap").resample_size.max() < 1200
    assert "The rule at stage 2" in summary.report.read_text()
    assert load_plan(summary.run_dir / "plan.yaml") == plan
    for stage in (1, 2):
        assert_predict_repeats_the_run(summary, plan.data.source, stage)


def test_visits_run_through_the_same_flow(tmp_path):
    plan = load_plan(write_demo("dialysis", tmp_path))
    changes = {"inference": {"bootstrap": 3}, "forced": ["lag(dialyser)"]}
    summary = analyze(plan.parse(plan.model_dump() | changes), out=tmp_path)
    assert list(summary.steps) == [*STEPS[:-3], "assumptions", *LAST]
    assert set(summary.selected) == {"haemoglobin", "access[catheter]", "lag(dialyser)[standard]"}
    assert summary.verdict == "tailoring_helps"
    for phrase in ("on the same visit's outcome", "Visits per patient, median", "Exchangeable correlation"):
        assert phrase in summary.report.read_text()
    rule, frame = Rule.model_validate_json((summary.run_dir / "rule.json").read_text()), pd.read_csv(plan.data.source)
    with pytest.raises(DataError, match=r"'lag\(dialyser\)' is missing in 2\d\d rows"):
        rule.recommend(frame)
    assert_predict_repeats_the_run(summary, plan.data.source)


@pytest.mark.parametrize(
    "method",
    [
        {"name": "a_learning"},
        {"name": "q_learning"},
        {"name": "benefit_score", "score": "additive"},
        {"name": "benefit_score", "score": "boosted", "approach": "a_learning"},
        {"name": "benefit_score", "score": "gaussian", "loss": "flipped_hinge", "fixed_penalty": 1},
        {"name": "value_search", "variant": "paper", "capacity": 0.3},
        {"name": "c_learning", "penalty": "lasso"},
    ],
    ids=lambda method: method.get("score", method["name"]),
)
def test_the_other_methods_store_rules_that_score_new_patients(tmp_path, method):
    outcome = PLAN["outcome"] | ({"type": "continuous"} if method["name"] == "q_learning" else {})
    quick = {"bootstrap": 2, "folds": 2, "repeats": 2}
    summary = analyze(write_study(tmp_path, method=method, outcome=outcome, inference=quick))
    assert_predict_repeats_the_run(summary, tmp_path / "extract.csv")
    assert ("subgroups" in summary.steps) == (method["name"] == "benefit_score")


def test_incomplete_data_weights_trimming_and_a_comparison_in_one_run(tmp_path):
    rows = np.arange(900)
    frame = registry(900).assign(people=rows % 3 + 1, years=1 + rows % 5 / 10, falls=rows % 2)
    frame.loc[::9, "age"], frame.loc[1::15, "region"], frame.loc[2::7, "visits"] = None, None, None
    changes = {
        "data": PLAN["data"] | {"weight": "people"},
        "missing": {"outcome": "weight", "covariates": "impute", "imputations": 3},
        "outcome": PLAN["outcome"] | {"exposure": "years"},
        "negative_controls": ["falls"],
        "propensity": {"trim": 0.2},
        "compare": ["a_learning", {"name": "pdr", "baseline": "squares"}, "pdr"],
    }
    summary = analyze(write_study(tmp_path, frame, **changes))
    flow, comparison = read_table(summary, "cohort"), read_table(summary, "comparison")
    assert summary.n_rows == flow.rows.iloc[-1] == 900 - flow.excluded.sum() < 900
    assert [warning.split(":")[0] for warning in summary.warnings][:3] == ["imputed", "trimmed", "outcomes_weighted"]
    assert list(comparison.method) == ["pdr", "a_learning", "pdr (baseline: squares)", "pdr"]
    assert comparison.estimate[0] == comparison.estimate[3] == read_table(summary, "value").estimate[0]
    assert comparison.agreement[3] == 1 > comparison.agreement[1] > 0.7
    for phrase in (
        "Other methods",
        "Negative controls",
        "The average effect",
        "Rubin",
        "E-value",
        "estimated on the other",
        "One test of all",
    ):
        assert phrase in summary.report.read_text()
    not_asked_for = ("sandwich", "subgroups", "prespecified", "hazards", "competing")
    assert [task.name for task in PIPELINE if task.name not in not_asked_for] == list(
        dict.fromkeys(name.split()[0] if name.startswith(("compare ", "control ")) else name for name in summary.steps)
    )
    assert computed(analyze(tmp_path / "plan.yaml")) == set()
    assert recompute(summary.run_dir) == []


def test_a_study_runs_in_cached_chunks(tmp_path):
    table = study("value_search", 2, tmp_path)
    records = set((tmp_path / ".cache" / "tasks").iterdir())
    assert len(records) == len(table.groupby(["design", "method"])) == 10
    searches = table[~table.method.str.startswith("QL-KR")]  # the paper only plots those
    assert len(searches) == 6
    assert searches.ours.between(19, 21.312).all()
    assert searches.published.notna().all()
    pd.testing.assert_frame_equal(
        study("value_search", 2, tmp_path), pd.read_parquet(tmp_path / "value_search.parquet")
    )
    assert set((tmp_path / ".cache" / "tasks").iterdir()) == records


def test_survival_in_actg175(tmp_path):
    plan = load_plan(REPOSITORY / "examples" / "actg175-survival.yaml", public_data("actg175.txt"))
    summary = analyze(plan.parse(plan.model_dump() | {"inference": {"bootstrap": 2, "repeats": 2}}), out=tmp_path)
    assert read_table(summary, "value").estimate[:4].between(900, 940).all()
    assert "Crude and adjusted curves" in summary.report.read_text()


@pytest.mark.parametrize(("treatment", "arms"), [({"reference": 0}, 3), ({"reference": 1, "arms": [1, 2]}, 1)])
def test_actg175(tmp_path, treatment, arms):
    plan = load_plan(REPOSITORY / "examples" / "actg175.yaml", public_data("actg175.txt"))
    changes = {"treatment": {"column": "arms"} | treatment, "inference": {"bootstrap": 2}}
    table = read_table(analyze(plan.parse(plan.model_dump() | changes), out=tmp_path), "coefficients")
    assert table.arm.nunique() == arms
    assert (table.full_estimate / table.full_se)[table.term == "age"].abs().max() > (3 if arms == 1 else 1.5)


def test_right_heart_catheterization(tmp_path):
    plan = load_plan(REPOSITORY / "examples" / "rhc.yaml", public_data("rhc.csv"))
    summary = analyze(plan.model_copy(update={"inference": plan.inference.parse({"bootstrap": 2})}), out=tmp_path)
    value = read_table(summary, "value").set_index("policy").estimate
    # Connors et al. (1996) found more deaths with a catheter: 37.5% against 32.8% in matched pairs.
    assert 0.03 < value["always Yes"] - value["always No"] < 0.08
    assert (summary.n_rows, summary.verdict) == (5735, "no_evidence")
