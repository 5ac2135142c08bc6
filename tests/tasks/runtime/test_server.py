"""Why the private server did not start, and when another is used in its place."""

import socket
import sqlite3
from contextlib import closing

import pytest
from helpers import write_study
from processes import command, free_port
from stored_runs import (
    notices_in,
)

from blipflow.tasks.runtime.server import PrivateServer, ServerError
from blipflow.tasks.runtime.server_process import listen

pytestmark = pytest.mark.system


def reason(tmp_path, *arguments):
    """Why `blipflow serve` exits with code 1."""
    done = command("blipflow", "serve", write_study(tmp_path), *arguments, PREFECT_HOME=str(tmp_path))
    assert done.returncode == 1
    return done.stderr


def test_a_busy_port(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as other:
        assert "Its port is taken" in reason(tmp_path, "--port", other.getsockname()[1])


def test_a_server_that_is_only_slow(tmp_path, monkeypatch):
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path))
    monkeypatch.setattr("blipflow.tasks.runtime.server._STARTUP_SECONDS", 0.1)
    with PrivateServer(needed=True) as private, pytest.raises(ServerError, match=r"did not answer within 0\.1 seconds"):
        private._url()


def test_a_database_of_a_newer_prefect(tmp_path):
    with closing(sqlite3.connect(tmp_path / "prefect.db")) as database:
        database.executescript("create table alembic_version (version_num); insert into alembic_version values ('new')")
    assert "A newer Prefect has upgraded its database" in reason(tmp_path, "--port", free_port())


@pytest.mark.parametrize("fault", ["damaged", "locked"])
def test_a_faulty_database_is_named_and_leaves_a_file_and_a_notice(tmp_path, fault):
    path = tmp_path / "prefect.db"
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.executescript("create table log (line); insert into log values (zeroblob(50000))")
        if fault == "locked":
            database.execute("begin exclusive")
        else:  # beyond the header, where merely opening it shows nothing
            path.write_bytes(path.read_bytes()[:8192].ljust(path.stat().st_size, b"\xff"))
        done = command("blipflow", "run", write_study(tmp_path), PREFECT_HOME=str(tmp_path))
    assert done.returncode == 1
    assert "Traceback" not in done.stderr
    (left,) = tmp_path.glob("runs/study-*-failed.txt")
    for text in (done.stderr, left.read_text()):
        assert str(path) in text
        assert fault in text.replace(str(path), "")
    assert notices_in(tmp_path / "runs" / "study", "waiting") == ["run.failed"]


def test_a_server_that_a_profile_names_is_announced(tmp_path, server):
    (tmp_path / "profiles.toml").write_text(f'active = "work"\n[profiles.work]\nPREFECT_API_URL = "{server}"\n')
    script = "from blipflow.tasks.runtime.server import prefect_api\nwith prefect_api(): pass"
    host = server.split("/")[2]
    assert f"go to the Prefect server at {host}" in command("python", "-c", script, PREFECT_HOME=str(tmp_path)).stderr
    assert host not in command("python", "-c", script, PREFECT_HOME=str(tmp_path), PREFECT_API_URL=server).stderr


def test_replies_are_not_held_back_for_an_acknowledgement():
    with listen(0) as listener, socket.create_connection(listener.getsockname()), listener.accept()[0] as accepted:
        assert accepted.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
