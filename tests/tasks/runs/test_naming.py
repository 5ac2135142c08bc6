"""A plan's failures go under its own name, whatever has become of its file."""

import json

import pytest
from helpers import PLAN, write_study
from prefect import get_client
from prefect.flow_engine import run_flow
from stored_runs import notices_in

from blipflow.estimators import BlipflowError
from blipflow.flows import analyze

pytestmark = pytest.mark.usefixtures("server")


def name_of_refusal(plan):
    with pytest.raises(BlipflowError):
        analyze(plan)
    return max(plan.parent.glob("runs/*/*-refused.txt"), key=lambda path: path.name).parent.name


def test_a_plan_that_is_emptied_or_gone_keeps_its_name_and_a_sound_one_chooses(tmp_path):
    plan = write_study(tmp_path)
    (tmp_path / "extract.csv").unlink()
    assert name_of_refusal(plan) == "study"
    for text, name in [
        ("", "study"),
        ("name: ../outside", "study"),
        ("name: 0389\ndata: [", "0389"),
        (json.dumps({key: value for key, value in PLAN.items() if key != "name"}), "plan"),
        ("name: renamed", "renamed"),
    ]:
        plan.write_text(text)
        assert name_of_refusal(plan) == name
    plan.unlink()
    assert name_of_refusal(plan) == "renamed"


@pytest.mark.parametrize(("cores", "event"), [(1, "validation.failed"), (0, "run.failed")])
def test_a_deployments_run_is_reported_once_under_its_name_even_if_it_fails_before_it_starts(tmp_path, cores, event):
    parameters = {"plan": str(tmp_path / "gone.yaml"), "cores": cores}
    with get_client(sync_client=True) as client:
        deployment = client.create_deployment(client.create_flow(analyze), name := f"served-{cores}")
        run = client.create_flow_run_from_deployment(deployment, parameters=parameters)
    assert run_flow(analyze, flow_run=run, parameters=parameters, return_type="state").is_failed()
    assert notices_in(tmp_path / "runs" / name, "sent") == [event]
    assert len([*tmp_path.glob("runs/**/*-failed.txt"), *tmp_path.glob("runs/*/*-refused.txt")]) == 1
