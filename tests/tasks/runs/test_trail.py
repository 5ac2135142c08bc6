"""Which run is the latest, and what shows when one was altered or deleted."""

import json
import re
import shutil
from contextlib import suppress

import pytest
from helpers import FORMAT_1_RUNS, registry, write_study
from stored_runs import (
    alterations,
    cli,
    refusal,
    runs_in,
    sha256_of,
    summary_of,
)
from without_flow import QUICK, published

from blipflow.estimators import BlipflowWarning

STORED = runs_in(FORMAT_1_RUNS)[-1]


def publish(folder, day, previous=None, name="study"):
    """A stored run under another id, entered in its plan's ledger."""
    path = shutil.copytree(STORED, folder / f"202603{day:02}T020000.000Z-0000")
    link = previous and {"run_id": previous.name, "manifest_sha256": sha256_of(previous / "manifest.json")}
    manifest = json.loads((path / "manifest.json").read_text()) | {"run_id": path.name, "previous": link}
    (path / "manifest.json").write_text(json.dumps(manifest))
    if name != "study":
        (path / "summary.json").write_text(summary_of(path).model_copy(update={"name": name}).model_dump_json())
    else:
        (journal := folder.with_name(".journal") / name).mkdir(parents=True, exist_ok=True)
        with (journal / "published.txt").open("a") as ledger:
            print(path.name, file=ledger)
    return path


def latest(capsys, folder):
    """The name of the folder that a command takes for a plan's latest run."""
    with suppress(SystemExit):  # it may go on to find that another is missing
        cli("verify", folder)
    return re.search("files of (.*) are as the run wrote them", capsys.readouterr().out)[1]


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "runs" / "study"


@pytest.fixture
def runs(folder):
    runs = [publish(folder, 1)]
    for day in (2, 3):
        runs.append(publish(folder, day, runs[-1]))
    return runs


@pytest.fixture
def patients(tmp_path):
    registry(5).to_csv(tmp_path / "new.csv", index=False)
    return tmp_path / "new.csv", "--out", tmp_path / "scores.csv"


def test_neither_a_copy_nor_another_plans_run_is_the_latest(folder, runs, capsys):
    for name in ("submitted", "0 submitted", f"{runs[2].name} - Copy"):
        shutil.copytree(runs[0], folder / name)
    publish(folder, 9, name="other")
    (folder / "website").mkdir()
    (folder / "website" / "manifest.json").write_text("{}")
    assert latest(capsys, folder) == runs[2].name


def test_a_renamed_run_or_plan_keeps_its_place(folder, runs, capsys):
    runs[2].rename(folder / "0 newest")
    runs[0].rename(folder / "z oldest")
    cli("verify", folder)
    assert "files of 0 newest" in capsys.readouterr().out
    renamed = folder.rename(folder.with_name("archive"))
    assert latest(capsys, renamed) == "0 newest"
    assert latest(capsys, renamed / "z oldest") == "z oldest"


def test_a_run_whose_clock_was_wrong_does_not_stay_the_latest(folder, runs, capsys):
    early = publish(folder, 28, runs[2])
    assert latest(capsys, folder) == early.name
    after = publish(folder, 4, early)
    assert latest(capsys, folder) == after.name
    last = publish(folder, 5, after)
    shutil.rmtree(after)
    assert latest(capsys, folder) == last.name
    shutil.rmtree(last)
    assert alterations(capsys, folder) == [f"Run {run.name} is missing." for run in (after, last)]


def test_an_older_rule_does_not_stand_in_for_a_damaged_one(folder, runs, patients, capsys):
    (runs[2] / "manifest.json").write_text("")
    assert "is damaged" in refusal(capsys, "predict", folder, *patients)
    (runs[2] / "manifest.json").unlink()
    assert "Cannot read" in refusal(capsys, "predict", folder, *patients)
    shutil.rmtree(runs[2])
    assert f"Run {runs[2].name} is missing" in refusal(capsys, "predict", folder, *patients)
    cli("predict", runs[1], *patients)


@pytest.mark.parametrize("named", ["..", ".", "rule.json"])
def test_predict_refuses_an_altered_rule(runs, patients, capsys, named):
    path = runs[2] / "rule.json"
    path.write_text(path.read_text().replace('"lower"', '"higher"'))
    assert "rule.json has been altered" in refusal(capsys, "predict", (runs[2] / named).resolve(), *patients)
    assert not patients[-1].exists()


def test_predict_needs_no_patients_but_cannot_vouch_for_a_rule_alone(runs, patients, tmp_path, capsys):
    shutil.rmtree(runs[2] / "patients")
    cli("predict", runs[2], *patients)
    patients[-1].unlink()
    with pytest.warns(BlipflowWarning, match="no manifest.json beside it"):
        cli("predict", shutil.copy(runs[2] / "rule.json", tmp_path), *patients)
    (edited := runs[2] / "edited.json").write_text((tmp_path / "rule.json").read_text().replace("lower", "higher"))
    assert "not the rule that this run wrote" in refusal(capsys, "predict", edited, *patients)


@pytest.mark.parametrize(("deleted", "has_ledger"), [(1, True), (1, False), (2, True)])
def test_verify_sees_a_deleted_run_until_it_is_accounted_for(folder, runs, capsys, deleted, has_ledger):
    run_id = runs[deleted].name
    shutil.rmtree(runs[deleted])
    if not has_ledger:
        shutil.rmtree(folder.with_name(".journal"))
    assert f"Run {run_id} is missing" in refusal(capsys, "verify", folder)
    (folder / f"{run_id}-removed.txt").write_text("It held a patient who withdrew consent.")
    cli("verify", folder)


def test_the_oldest_runs_may_be_archived_and_any_may_be_copied_out(folder, runs, tmp_path, capsys):
    for run in (runs[0], runs[2]):
        shutil.copytree(run, tmp_path / "for a reviewer" / run.name)
    cli("verify", tmp_path / "for a reviewer")
    shutil.rmtree(runs[0])
    cli("verify", folder)
    assert f"up to {runs[0].name} are no longer" in capsys.readouterr().out


def test_a_desktops_litter_is_ignored(runs, capsys):
    litter = ".DS_Store", "tables/Thumbs.db", "Desktop.ini", "._rule.json", "~$report.html", ".~lock.plan.yaml#"
    for name in litter:
        (runs[1] / name).touch()
    cli("verify", runs[1])
    (runs[1] / "notes.txt").touch()
    assert alterations(capsys, runs[1]) == ["notes.txt has been added."]


def test_a_file_added_to_the_last_run_does_not_keep_the_next_from_being_compared_with_it(runs, tmp_path):
    (runs[2] / "notes.txt").touch()
    changes = published(write_study(tmp_path, registry(650), inference=QUICK)).summary.changes
    assert "Rows analysed: 650; before, 600." in changes


def test_an_earlier_runs_lost_manifest_fails_verify_but_not_the_latest_rule(folder, runs, patients, capsys):
    (runs[1] / "manifest.json").unlink()
    assert f"manifest.json of {runs[1].name} is not" in refusal(capsys, "verify", folder)
    cli("predict", folder, *patients)
    assert patients[-1].exists()
