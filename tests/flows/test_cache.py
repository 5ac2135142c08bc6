"""What a change of the plan, the data, the code or the cache itself makes the flow compute again."""

import os
import shutil
from itertools import cycle
from pathlib import Path

import pandas as pd
import pytest
from helpers import assert_same_results, computed, read_table, registry, write_study
from stored_runs import (
    cli,
    sha256_of,
)

from blipflow.cli import main
from blipflow.flows import analyze, study
from blipflow.schemas import load_plan
from blipflow.tasks.runs import cache

pytestmark = pytest.mark.usefixtures("server", "undrawn")
LAST = ["tables", "rounding", "report"]
STEPS = [
    *("ingest", "validate", "cohort", "learners", "nuisance", "overlap", "cohort weights", "treatment model"),
    *("initial", "path", "select", "refit", "sandwich", "bootstrap", "value", "split"),
    *("prognosis", "average effects", *LAST),
]


def test_a_second_run_is_all_cache_hits_and_needs_the_cache_no_more(first, warm):
    second = analyze(load_plan(write_study(warm)), out=warm / "runs")
    assert list(first.steps) == STEPS
    assert computed(second) == set()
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
        ({"method": {"tuning": "cv"}}, {"cohort", *STEPS[STEPS.index("initial") :]}),
        ({"method": "a_learning"}, {"cohort", "treatment model", "initial", "rule", *STEPS[STEPS.index("sandwich") :]}),
        (
            {"expectations": [{"type": "expect_column_values_to_not_be_null", "column": "age"}]},
            {"validate", "report"},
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


def test_one_changed_cell_recomputes(warm):
    frame = registry()
    frame.loc[7, "visits"] += 1
    assert computed(analyze(write_study(warm, frame))) == set(STEPS)


def test_changed_code_recomputes(warm, monkeypatch):
    monkeypatch.setattr(cache, "code_sha256", lambda: "edited")
    assert computed(analyze(write_study(warm))) == set(STEPS)


def test_a_damaged_cache_is_repaired(first, warm):
    damages = cycle([Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:-9])])
    # Here the treatment model is the propensity, so the step before it has just written the very same file.
    for folder, spared in {"files": {"treatment model"}, "tasks": set()}.items():
        for path, damage in zip((warm / "runs" / ".cache" / folder).iterdir(), damages, strict=False):
            damage(path)
        again = analyze(write_study(warm))
        assert computed(again) == set(STEPS) - spared
        assert_same_results(again, first)
    digest = sha256_of(first.run_dir / "tables" / "value.parquet")
    (warm / "runs" / ".cache" / "files" / f"{digest}.parquet").write_bytes(b"x")
    assert computed(analyze(warm / "plan.yaml")) == {"tables"}  # all else is sound again


def test_zero_turns_the_bootstrap_and_the_value_off(warm):
    summary = analyze(write_study(warm, inference={"bootstrap": 0, "folds": 0}))
    assert list(summary.steps) == [step for step in STEPS if step not in ("bootstrap", "value")]
    assert summary.verdict == "not_assessed"
    assert read_table(summary, "value").empty


def test_pruning_spares_run_folders_and_what_was_used_lately(first, warm, tmp_path):
    out = warm / "runs"
    other = analyze(write_study(tmp_path, inference={"bootstrap": 2, "folds": 0}))
    for record in out.glob(".cache/tasks/*"):
        os.utime(record, (0, 0))
    (stray := out / ".cache" / "scratch" / ".DS_Store").touch()
    analyze(write_study(tmp_path))
    stray.unlink()
    main(["prune", str(out)])
    for folder in ("files", "tasks"):
        kept, expected = (
            {p.name for p in (runs / ".cache" / folder).iterdir()} for runs in (out, first.run_dir.parents[1])
        )
        assert kept == expected
    main(["prune", str(out), "--days", "0"])
    assert not list(out.glob(".cache/*/*"))
    cli("verify", other.run_dir)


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
