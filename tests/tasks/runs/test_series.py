"""A plan's runs as a series of looks."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import FORMAT_1_RUNS, PLAN, registry, write_study
from stored_runs import (
    cli,
)
from without_flow import QUICK, published

from blipflow.cli.terminal import show_summary
from blipflow.flows import analyze
from blipflow.tasks.runs import series

PAGE = "<!--looks-->|<!--history-->"
REGISTRY = registry(900)


def run(folder, n, frame=REGISTRY, **changes):
    return published(write_study(folder, frame[:n], **{"inference": QUICK} | changes), PAGE)


def modest_gain():
    """Simulated, so that at 900 patients both findings are two to three standard errors from zero."""
    rng = np.random.default_rng(1)
    older, new = REGISTRY.age > 60, REGISTRY.drug == "new"
    return REGISTRY.assign(older=1 * older, visits=new * np.where(older, 0.72, -0.1) + rng.normal(size=900))


MODEST = {"outcome": {"column": "visits", "type": "continuous", "better": "higher"}, "modifiers": ["older"]}


def test_the_first_runs_tuning_outlives_that_run_and_the_window(tmp_path, monkeypatch):
    monkeypatch.setattr(series, "_MOST_RUNS", 2)
    first, second = run(tmp_path, 300), run(tmp_path, 400)
    began = first.summary.monitoring
    shutil.rmtree(first.path)
    run(tmp_path, 500)
    now = (last := run(tmp_path, 900)).summary.monitoring
    assert (began.look, second.summary.monitoring.look, now.look) == (1, 2, 4)
    assert (now.first_run, now.first_information) == (began.first_run, began.first_information)
    assert not now.plan_changed
    assert "The last 2 runs" in last.summary.report.read_text()
    cli("verify", last.path)


@pytest.mark.system  # for its time alone
def test_only_new_data_are_a_new_look_and_only_another_question_a_new_series(tmp_path):
    first = run(tmp_path, 300).summary.monitoring
    resaved = run(tmp_path, 300, REGISTRY.assign(unused=1), labels={"age": "Age"}).summary
    assert resaved.monitoring == first
    assert resaved.report.read_text() == "|"

    other = run(tmp_path, 400, outcome=PLAN["outcome"] | {"better": "higher"})
    assert (other.summary.monitoring.look, other.summary.monitoring.first_run) == (1, other.path.name)

    edited = run(tmp_path, 400, modifiers=["age"]).summary
    assert (edited.monitoring.look, edited.monitoring.first_run) == (2, first.first_run)
    assert edited.monitoring.plan_changed
    assert "The plan has changed during this series" in edited.report.read_text()


def test_an_earlier_releases_runs_begin_the_series(tmp_path):
    old = sorted(shutil.copytree(FORMAT_1_RUNS, tmp_path / "runs" / "study").iterdir())
    monitoring = run(tmp_path, 900).summary.monitoring
    assert (monitoring.look, monitoring.first_run) == (3, old[0].name)
    single_arms = pd.read_parquet(old[0] / "tables" / "value.parquet").query("policy.str.startswith('always')")
    assert monitoring.first_information["gain"] == pytest.approx(1 / (single_arms.se**2).mean(), abs=0.5)


def test_findings_that_the_looks_undo_are_marked_at_the_top(tmp_path, capsys):
    labels = {"drug[new]": "<b>new</b>"}
    run(tmp_path, 500, modest_gain(), **MODEST, labels=labels)
    summary = run(tmp_path, 900, modest_gain(), **MODEST, labels=labels).summary
    top, section = summary.report.read_text().split("|")
    assert summary.verdict == "tailoring_helps"
    assert summary.monitoring.gain.always_low < 0 < summary.monitoring.gain.low
    assert "Allowing for 2 looks at this registry, tailoring is not yet shown to help" in top
    assert "the average effect (drug: &lt;b&gt;new&lt;/b&gt; against usual) is not yet shown" in top
    assert "Trust the always-valid interval." in section
    assert "<b>new" not in section
    show_summary(summary, as_json=False)
    assert "not yet shown to help" in capsys.readouterr().out

    (alone := tmp_path / "alone").mkdir()
    assert run(alone, 900, modest_gain(), **MODEST).summary.monitoring.cautions == []


def test_the_history_in_a_browser(browser, server, tmp_path):
    for n in (500, 900):
        summary = analyze(write_study(tmp_path, modest_gain()[:n], inference=QUICK, **MODEST))
    page = browser.new_page(viewport={"width": 1280, "height": 900})
    page.goto(summary.report.as_uri())
    assert "not yet shown to help" in page.inner_text("#verdict")
    assert page.evaluate("getComputedStyle(document.querySelector('#verdict')).borderLeftColor") == "rgb(183, 121, 31)"
    assert page.locator("#looks").bounding_box()["y"] < 700
    gain = summary.monitoring.gain
    assert f"−{-gain.always_low:.2f} to {gain.always_high:.2f}" in page.inner_text("#history table")
    assert page.evaluate("[...document.querySelectorAll('#history img')].filter(i => i.naturalWidth).length") == 2


@pytest.mark.system  # for its time alone
@pytest.mark.parametrize("name", ["rule.json", "summary.json", "manifest.json", "plan.yaml"])
def test_a_damaged_run_is_still_a_look_and_does_not_cost_the_next(tmp_path, name):
    (run(tmp_path, 300).path / name).write_text("")
    second = run(tmp_path, 400)
    assert second.summary.monitoring.look == 2
    (second.path / name).unlink()
    assert run(tmp_path, 500).summary.monitoring.look == 3


@pytest.mark.system  # likewise
def test_another_level_is_a_change_of_plan_and_another_spelling_no_new_series(tmp_path):
    frame, binary = REGISTRY.assign(visits=1 * (REGISTRY.visits > 1)), PLAN["outcome"] | {"type": "binary"}
    first = run(tmp_path, 400, frame, outcome=binary).summary.monitoring
    later = run(tmp_path, 400, frame, outcome=binary | {"event_value": "1"}, inference=QUICK | {"level": 0.6})
    assert (later.summary.monitoring.first_run, later.summary.monitoring.plan_changed) == (first.first_run, True)
