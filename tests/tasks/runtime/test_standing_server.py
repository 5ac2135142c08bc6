"""A run uses the server of its user's own `serve`, and no other."""

import json
import re
import socket
import subprocess
import sys

import pytest
from helpers import write_study
from prefect_api import ask_api
from processes import command, free_port, started

from blipflow.tasks.runtime.server import PrivateServer
from blipflow.tasks.runtime.standing_server import leave_note, standing_server


@pytest.fixture
def note(tmp_path, monkeypatch):
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path))
    assert standing_server() is None
    leave_note(4321)
    assert standing_server().port == 4321
    return next(tmp_path.glob("*.json"))


@pytest.mark.parametrize("change", [{"started": 1.0}, {"python": "/another"}, {"process": -1}, {"port": None}])
def test_a_note_of_another_process_or_installation_is_passed_over(note, change):
    note.write_text(json.dumps(json.loads(note.read_text()) | change))
    assert standing_server() is None


@pytest.mark.parametrize("text", ["", "[]", "{}"])
def test_a_damaged_note_is_passed_over(note, text):
    note.write_text(text)
    assert standing_server() is None


def test_a_note_that_outlived_its_writer_is_passed_over(note):
    script = "from blipflow.tasks.runtime.standing_server import leave_note; leave_note(4321)"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert standing_server() is None


@pytest.mark.system
def test_a_standing_server_that_does_not_answer_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path))
    with socket.create_server(("127.0.0.1", 0)) as silent:
        leave_note(port := silent.getsockname()[1])
        with PrivateServer(needed=True, borrows=True) as private:
            assert private.process is None
            assert f":{port}/" not in private._url()
            assert private.process is not None


@pytest.mark.system
@pytest.mark.prefect
def test_a_run_is_recorded_by_the_server_of_serve_and_starts_none(tmp_path):
    plan, home = write_study(tmp_path, inference={"bootstrap": 0, "folds": 2}), str(tmp_path / "home")
    with started("blipflow", "serve", plan, "--port", port := free_port(), PREFECT_HOME=home) as serve:
        assert any(line.startswith("Serving") for line in serve.stderr)
        with started("blipflow", "run", plan, PREFECT_HOME=home) as run:
            assert run.stderr.readline()
            assert not run.family("server_process")
            assert run.wait(200) == 0
        (recorded,) = ask_api("POST", f"http://127.0.0.1:{port}/api/flow_runs/filter").json()
        assert recorded["state_type"] == "COMPLETED"


@pytest.mark.system
@pytest.mark.prefect
def test_a_run_stops_when_serve_does_and_the_next_goes_on_from_there(tmp_path):
    plan, home = write_study(tmp_path, inference={"bootstrap": 400, "folds": 2}), str(tmp_path / "home")
    with started("blipflow", "serve", plan, "--port", free_port(), PREFECT_HOME=home) as serve:
        assert any(line.startswith("Serving") for line in serve.stderr)
        with started("blipflow", "run", plan, PREFECT_HOME=home) as run:
            assert any("validate" in line and "so far" not in line for line in run.stderr)
            for server in serve.family("server_process"):
                server.kill()
            assert run.wait(30) == 1
            assert run.stderr.read().endswith("Run again: finished steps are kept.\n")
    again = command("blipflow", "run", plan, PREFECT_HOME=home)
    assert again.returncode == 0
    assert re.search("validate +cached", again.stderr)
