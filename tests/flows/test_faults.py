"""Whatever befalls a run, no partial folder and no process is left, and the rerun resumes to the same numbers."""

import json
import os
import shutil
import signal
import subprocess
import threading

import pytest
from helpers import ROOT, assert_same_results, computed, registry, write_study
from processes import BIN, command, eventually, started
from stored_runs import (
    assert_follows,
    cli,
    manifest_of,
    runs_in,
    summary_of,
)

from blipflow.cli import main
from blipflow.estimators.pipeline import steps
from blipflow.flows import analyze
from blipflow.tasks.ingest import source
from blipflow.tasks.steps import fetch

pytestmark = pytest.mark.usefixtures("server")

LONG = {"inference": {"bootstrap": 600, "folds": 3}}  # time to be struck in


@pytest.fixture(scope="module")
def long_run(server, tmp_path_factory):
    return analyze(write_study(tmp_path_factory.mktemp("long"), **LONG), cores=1)


def records(out):
    return len(list(out.glob(".cache/tasks/*")))


def assert_tidy(out):
    assert not [*out.glob(".cache/scratch/*"), *out.glob(".cache/files/*.partial")]


@pytest.mark.system
def test_kill_9_at_every_step(first, server, tmp_path):
    titles = {"bootstrap": "bootstrap 1-4", "value": "value 2"}
    side_by_side = ["split", "value", "bootstrap", "average effects", "prognosis"]
    order = [*list(first.steps)[:-8], *side_by_side, "tables", "rounding", "report", "publish"]
    assert set(order) > set(first.steps)
    struck, out = [titles.get(step, step) for step in order], tmp_path / "runs"
    script = ROOT / "tests" / "flows" / "kill_at_each_step.py"
    done = command("python", script, write_study(tmp_path), out, *struck, PREFECT_API_URL=server)
    assert list(map(json.loads, done.stdout.splitlines())) == [[step, -9, []] for step in struck]
    assert not list(out.glob("study/*"))
    resumed = analyze(tmp_path / "plan.yaml")
    assert computed(resumed) == set()
    assert_same_results(resumed, first)
    assert_tidy(out)


@pytest.mark.system
def test_kill_9_and_ctrl_c_end_the_server(warm, long_run, tmp_path):
    out, plan = warm / "runs", write_study(tmp_path, inference={"bootstrap": 100_000, "folds": 3})
    for strike, code in (
        (lambda pid: os.kill(pid, signal.SIGKILL), -9),
        (lambda pid: os.killpg(pid, signal.SIGINT), 130),
    ):
        with started("blipflow", "run", plan, "--cores", 2) as run:
            eventually(lambda: run.family("server_process"), run)
            before = records(out)
            eventually(lambda before=before: records(out) > before + 3, run)
            strike(run.pid)
            assert run.wait(60) == code
            assert run.leaves_no_process()
            assert "Traceback" not in run.stderr.read()
        assert not (out / "study").exists()
    resumed = analyze(write_study(tmp_path, **LONG), cores=2)
    assert "refit" not in computed(resumed)
    assert_same_results(resumed, long_run)
    assert_tidy(out)


@pytest.mark.system
def test_a_run_stops_when_its_server_dies_and_the_next_goes_on_from_there(warm, tmp_path):
    out, plan = warm / "runs", write_study(tmp_path, inference={"bootstrap": 100_000, "folds": 3})
    before = records(out)
    with started("blipflow", "run", plan, PREFECT_HOME=str(tmp_path / "home")) as run:
        eventually(lambda: records(out) > before + 3, run)
        for server in run.family("server_process"):
            server.kill()
        assert run.wait(30) == 1
        assert run.stderr.read().endswith("finished steps are kept.\n")
    assert computed(analyze(write_study(tmp_path))) == set()
    assert "cut off" in next(out.glob("study-*-failed.txt")).read_text()


def test_a_chunk_that_fails_stops_the_run_and_the_chunks_behind_it(warm, tmp_path, monkeypatch):
    threads = []

    def failing(*arguments):
        threads.append(threading.current_thread())
        raise MemoryError

    monkeypatch.setattr(steps, "run_replicates", failing)
    out = warm / "runs"
    with pytest.raises(MemoryError):
        analyze(write_study(tmp_path, **LONG), cores=2)
    assert threading.main_thread() not in threads
    assert 0 < len(threads) < 24
    assert not list(out.glob("study/*"))
    assert_tidy(out)


@pytest.mark.system
def test_a_killed_dask_worker_changes_nothing(warm, long_run, server, tmp_path):
    out, plan = warm / "runs", write_study(tmp_path, **LONG)
    before = records(out)
    with started("blipflow", "run", plan, "--dask", "local", "--cores", 2, PREFECT_API_URL=server) as run:
        worker = eventually(lambda: run.family("spawn_main"), run)[0]
        eventually(lambda: records(out) > before + 3, run)
        worker.suspend()  # with its chunks unfinished, so that the run cannot end while it is inspected
        assert records(out) < before + 24
        listening = [c.laddr.ip for p in run.family() for c in p.net_connections() if c.status == "LISTEN"]
        assert set(listening) == {"127.0.0.1"}
        worker.kill()
        errors = run.communicate(timeout=200)[1]
        assert run.returncode == 0, errors
        assert run.leaves_no_process()
    assert_same_results(summary_of(runs_in(out / "study")[-1]), long_run)


def test_a_dask_scheduler_by_its_address(first, undrawn, tmp_path):
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp://", **loopback) as cluster:
        summary = analyze(write_study(tmp_path), dask=cluster.scheduler_address)
        assert cluster.scheduler.n_tasks == 7  # the split, a chunk of replicates, three folds, two descriptions
    assert_same_results(summary, first)
    assert computed(analyze(tmp_path / "plan.yaml")) == set()


@pytest.mark.system
def test_a_full_disk(first, server, tmp_path):
    """A real one: a small file system that only this test's processes can see."""
    private = ["unshare", "--map-root-user", "--mount"]
    (disk := tmp_path / "disk").mkdir()
    if not shutil.which("unshare") or subprocess.run([*private, "mount", "-t", "tmpfs", "none", disk]).returncode:
        pytest.skip("this machine allows no private mounts")
    cache = first.run_dir.parents[1] / ".cache"
    needed = sum(-(-path.stat().st_size // 4096) * 4096 for path in cache.rglob("*") if path.is_file())
    # It fills first in the middle of the steps, and then, a little larger, while the run folder is written.
    script = """
        mount -t tmpfs -o size=60k none "$1"
        "$3" run "$4" --out "$1"; echo $?
        mount -o remount,size="$2" "$1"
        "$3" run "$4" --out "$1"; echo $?
        cp -a "$1" "$5"
    """
    arguments = disk, str(needed + 50_000), BIN / "blipflow", write_study(tmp_path), (out := tmp_path / "runs")
    environment = os.environ | {"PREFECT_API_URL": server}
    done = subprocess.run(
        [*private, "sh", "-c", script, "sh", *arguments], capture_output=True, text=True, env=environment
    )
    assert done.stdout.split() == ["1", "1"], done.stderr
    assert done.stderr.count("The disk is full") == 2
    assert "Traceback" not in done.stderr
    assert not list(out.glob("study/*"))
    assert_tidy(out)
    resumed = analyze(tmp_path / "plan.yaml")
    assert computed(resumed) == set()
    assert_same_results(resumed, first)


@pytest.mark.parametrize("step", ["read_file", "validate_extract"])
def test_an_input_replaced_mid_run_is_never_mixed_with_its_successor(first, undrawn, tmp_path, monkeypatch, step):
    """While it is being read, the run starts over on the new file. Later, the run ends on the old one."""
    from blipflow.tasks.steps import ingest as data

    module, before, after = (
        (source, registry(seed=1), registry()) if step == "read_file" else (data, registry(), registry(seed=1))
    )
    plan, real, replacements = write_study(tmp_path, before), getattr(module, step), [after]

    def replacing(*arguments):
        if replacements:
            write_study(tmp_path, replacements.pop())
        return real(*arguments)

    monkeypatch.setattr(module, step, replacing)
    monkeypatch.setattr(fetch, "WAITS", [0])
    summary = analyze(plan)
    assert not replacements
    assert_same_results(summary, first)
    assert manifest_of(summary.run_dir).input.sha256 == manifest_of(first.run_dir).input.sha256


@pytest.mark.system
def test_two_runs_at_once_in_one_folder_and_one_new_prefect_home(first, tmp_path, capsys):
    line, home, out = ("blipflow", "run", write_study(tmp_path)), str(tmp_path / "home"), tmp_path / "runs"
    with started(*line, PREFECT_HOME=home) as one, started(*line, PREFECT_HOME=home) as other:
        eventually(lambda: list(out.glob(".cache/scratch/*")), one)
        with pytest.raises(SystemExit, match="1"):
            main(["prune", str(out), "--days", "0"])
        assert "A run is using the cache" in capsys.readouterr().err
        for run in (one, other):
            errors = run.communicate(timeout=200)[1]
            assert run.returncode == 0, errors
            assert run.leaves_no_process()
    earlier, later = runs_in(out / "study")
    assert manifest_of(earlier).previous is None
    assert_follows(later, earlier)
    for run_dir in (earlier, later):
        cli("verify", run_dir)
        assert_same_results(summary_of(run_dir), first)
    assert_tidy(out)
