"""A plan's failures go under its own name, whatever has become of its file."""

import json

from helpers import PLAN, write_study

from blipflow.tasks.runs.journal import record_plan_file, runs_folder


def test_a_plan_that_is_emptied_or_gone_keeps_its_name_and_a_sound_one_chooses(tmp_path):
    plan = write_study(tmp_path)
    runs = runs_folder(plan, None)
    assert runs == tmp_path / "runs" / "study"
    record_plan_file(runs, plan)
    for text, name in [
        ("", "study"),
        ("name: 0389\ndata: [", "0389"),
        ("name: ../outside", "study"),
        (json.dumps({key: value for key, value in PLAN.items() if key != "name"}), "plan"),
    ]:
        plan.write_text(text)
        assert runs_folder(plan, None).name == name
    plan.unlink()
    assert runs_folder(plan, None) == runs
    assert runs_folder(tmp_path / "unmounted" / "plan.yaml", None, served_as="study").name == "study"
