"""What `blipflow serve` clears away between runs, and a folder that no run can use."""

import errno
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from helpers import write_study
from prefect import get_client
from prefect.states import Cancelled, Scheduled

from blipflow.flows import analyze
from blipflow.tasks.runs.cache import in_use
from blipflow.tasks.runs.store import Store
from blipflow.tasks.runs.supervision import Supervisor

pytestmark = pytest.mark.usefixtures("server")


def test_only_the_plans_old_runs_are_deleted_and_only_from_our_own_server(tmp_path):
    with get_client(sync_client=True) as client:
        flow = client.create_flow_from_name("tidied")
        ours, theirs = (client.create_deployment(flow, name) for name in ("ours", "theirs"))

        def ended(deployment, days_ago):
            state = Scheduled(scheduled_time=datetime.now(UTC) - timedelta(days=days_ago))
            run = client.create_flow_run_from_deployment(deployment, state=state)
            client.set_flow_run_state(run.id, Cancelled(), force=True)
            return run.id

        runs = [ended(ours, 91), ended(ours, 89), ended(theirs, 91)]
        for owns_server, kept in ((False, runs), (True, runs[1:])):
            Supervisor("study", ours, {"plan": str(write_study(tmp_path)), "out": None}).tidy(owns_server)
            assert {run.id for run in client.read_flow_runs() if run.flow_id == flow} == set(kept)


def test_the_cache_is_pruned_as_soon_as_no_run_uses_it(tmp_path):
    supervisor = Supervisor("study", None, {"plan": str(write_study(tmp_path)), "out": None})
    store = Store.under(tmp_path / "runs")
    with in_use(store):
        store.task_records.mkdir()
        for name in ("old", "recent"):
            (store.task_records / name).write_text(store.put(name)[0])
        os.utime(store.task_records / "old", (0, 0))
        supervisor.tidy(owns_server=False)
        assert len(list(store.files.iterdir())) == 2
    supervisor.tidy(owns_server=False)
    assert [path.read_text() for path in store.files.iterdir()] == ["recent"]


def test_a_read_only_folder_is_named_before_any_work(tmp_path, monkeypatch):
    runs, touch = tmp_path / "runs" / "study", Path.touch
    runs.mkdir(parents=True)

    def refusing(path, *args, **kwargs):
        if path.parent == runs:
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
        touch(path, *args, **kwargs)

    monkeypatch.setattr(Path, "touch", refusing)
    with pytest.raises(OSError, match=f"Cannot write to the folder {runs}: Read-only"):
        analyze(write_study(tmp_path))
    assert not (runs.parent / ".cache").exists()
    assert "--out" in next(runs.parent.glob("study-*-failed.txt")).read_text()
