"""Which run is the latest, and what shows when one was altered or deleted."""

import json
import shutil

import pytest
from helpers import FORMAT_1_RUNS, registry

from blipflow.cli import main
from blipflow.estimators import BlipflowWarning
from blipflow.tasks.runs.changes import compare_with_last
from blipflow.tasks.runs.folder import RunFolder, absent_runs
from blipflow.tasks.runs.journal import record_published

STORED = RunFolder.latest(FORMAT_1_RUNS)


def publish(folder, day, previous=None, name="study"):
    """A stored run under another id."""
    run_id = f"202603{day:02}T020000.000Z-0000"
    path = shutil.copytree(STORED.path, folder / run_id)
    link = previous and previous.link.model_dump()
    manifest = json.loads((path / "manifest.json").read_text()) | {"run_id": run_id, "previous": link}
    (path / "manifest.json").write_text(json.dumps(manifest))
    if name != "study":
        (path / "summary.json").write_text(STORED.summary.model_copy(update={"name": name}).model_dump_json())
    record_published(path)
    return RunFolder(path)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "runs" / "study"


@pytest.fixture
def runs(folder):
    runs = [publish(folder, 1)]
    for day in (2, 3):
        runs.append(publish(folder, day, runs[-1]))
    return runs


def refusal(capsys, *arguments):
    with pytest.raises(SystemExit, match="2"):
        main(list(map(str, arguments)))
    return capsys.readouterr().err


@pytest.fixture
def patients(tmp_path):
    registry(5).to_csv(tmp_path / "new.csv", index=False)
    return tmp_path / "new.csv", "--out", tmp_path / "scores.csv"


def test_neither_a_copy_nor_another_plans_run_is_the_latest(folder, runs):
    for name in ("submitted", "0 submitted", f"{runs[2].run_id} - Copy"):
        shutil.copytree(runs[0].path, folder / name)
    publish(folder, 9, name="other")
    (folder / "website").mkdir()
    (folder / "website" / "manifest.json").write_text("{}")
    assert RunFolder.every(folder) == runs


def test_a_renamed_run_or_plan_keeps_its_place(folder, runs):
    runs[2].path.rename(folder / "0 newest")
    runs[0].path.rename(folder / "z oldest")
    main(["verify", str(folder)])
    renamed = folder.rename(folder.with_name("archive"))
    assert [run.path.name for run in RunFolder.every(renamed)] == ["z oldest", runs[1].run_id, "0 newest"]


def test_a_run_whose_clock_was_wrong_does_not_stay_the_latest(folder, runs):
    early = publish(folder, 28, runs[2])
    assert RunFolder.every(folder)[-1] == early
    after = publish(folder, 4, early)
    assert RunFolder.every(folder) == [*runs, early, after]
    last = publish(folder, 5, after)
    shutil.rmtree(after.path)
    assert RunFolder.every(folder) == [*runs, early, last]
    shutil.rmtree(last.path)
    assert absent_runs(early).latest == [after.run_id, last.run_id]


def test_an_older_rule_does_not_stand_in_for_a_damaged_one(folder, runs, patients, capsys):
    (runs[2].path / "manifest.json").write_text("")
    assert "is damaged" in refusal(capsys, "predict", folder, *patients)
    (runs[2].path / "manifest.json").unlink()
    assert "Cannot read" in refusal(capsys, "predict", folder, *patients)
    shutil.rmtree(runs[2].path)
    assert f"Run {runs[2].run_id} is missing" in refusal(capsys, "predict", folder, *patients)
    main(list(map(str, ["predict", runs[1].path, *patients])))


@pytest.mark.parametrize("named", ["..", ".", "rule.json"])
def test_predict_refuses_an_altered_rule(runs, patients, capsys, named):
    path = runs[2].path / "rule.json"
    path.write_text(path.read_text().replace('"lower"', '"higher"'))
    assert "rule.json has been altered" in refusal(capsys, "predict", (runs[2].path / named).resolve(), *patients)
    assert not patients[-1].exists()


def test_predict_needs_no_patients_but_cannot_vouch_for_a_rule_alone(runs, patients, tmp_path, capsys):
    shutil.rmtree(runs[2].path / "patients")
    main(list(map(str, ["predict", runs[2].path, *patients])))
    patients[-1].unlink()
    with pytest.warns(BlipflowWarning, match="no manifest.json beside it"):
        main(list(map(str, ["predict", shutil.copy(runs[2].path / "rule.json", tmp_path), *patients])))
    (edited := runs[2].path / "edited.json").write_text((tmp_path / "rule.json").read_text().replace("lower", "higher"))
    assert "not the rule that this run wrote" in refusal(capsys, "predict", edited, *patients)


@pytest.mark.parametrize(("deleted", "has_ledger"), [(1, True), (1, False), (2, True)])
def test_verify_sees_a_deleted_run_until_it_is_accounted_for(folder, runs, capsys, deleted, has_ledger):
    run_id = runs[deleted].run_id
    shutil.rmtree(runs[deleted].path)
    if not has_ledger:
        shutil.rmtree(folder.with_name(".journal"))
    assert f"Run {run_id} is missing" in refusal(capsys, "verify", folder)
    (folder / f"{run_id}-removed.txt").write_text("It held a patient who withdrew consent.")
    main(["verify", str(folder)])


def test_the_oldest_runs_may_be_archived_and_any_may_be_copied_out(folder, runs, tmp_path, capsys):
    for run in (runs[0], runs[2]):
        shutil.copytree(run.path, tmp_path / "for a reviewer" / run.run_id)
    main(["verify", str(tmp_path / "for a reviewer")])
    shutil.rmtree(runs[0].path)
    main(["verify", str(folder)])
    assert f"up to {runs[0].path.name} are no longer" in capsys.readouterr().out


def test_a_desktops_litter_is_ignored(runs):
    litter = ".DS_Store", "tables/Thumbs.db", "Desktop.ini", "._rule.json", "~$report.html", ".~lock.plan.yaml#"
    for name in litter:
        (runs[1].path / name).touch()
    assert runs[1].alterations() == []
    (runs[1].path / "notes.txt").touch()
    assert runs[1].alterations() == ["notes.txt has been added."]
    assert not compare_with_last(runs[1], runs[2]).rule_changed


def test_an_earlier_runs_lost_manifest_fails_verify_but_not_the_latest_rule(folder, runs, patients, capsys):
    (runs[1].path / "manifest.json").unlink()
    assert f"manifest.json of {runs[1].run_id} is not" in refusal(capsys, "verify", folder)
    main(list(map(str, ["predict", folder, *patients])))
    assert patients[-1].exists()
