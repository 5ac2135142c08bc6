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

from blipflow.cli import main
from blipflow.estimators.pipeline import steps
from blipflow.flows import analyze
from blipflow.tasks.ingest import source
from blipflow.tasks.runs.folder import RunFolder
from blipflow.tasks.steps import fetch

pytestmark = pytest.mark.usefixtures("server")

LONG = {"inference": {"bootstrap": 600, "folds": 3}}  # time to be struck in


@pytest.fixture(scope="module")
def undisturbed(server, tmp_path_factory):
    return analyze(write_study(tmp_path_factory.mktemp("undisturbed")), cores=1)


@pytest.fixture(scope="module")
def long_run(server, undisturbed, tmp_path_factory):
    return analyze(write_study(tmp_path_factory.mktemp("long"), **LONG), cores=1)


def warm(folder, run):
    """With the steps before the bootstrap cached."""
    shutil.copytree(run.run_dir.parents[1] / ".cache", folder / "runs" / ".cache")
    return folder / "runs"


def records(out):
    return len(list(out.glob(".cache/tasks/*")))


def assert_tidy(out):
    assert not [*out.glob(".cache/scratch/*"), *out.glob(".cache/files/*.partial")]


@pytest.mark.system
def test_kill_9_at_every_step(undisturbed, server, tmp_path):
    titles = {"bootstrap": "bootstrap 1-4", "value": "value 2"}
    side_by_side = ["split", "value", "bootstrap", "average effects", "prognosis"]
    order = [*list(undisturbed.steps)[:-8], *side_by_side, "tables", "rounding", "report", "publish"]
    assert set(order) > set(undisturbed.steps)
    struck, out = [titles.get(step, step) for step in order], tmp_path / "runs"
    script = ROOT / "tests" / "flows" / "kill_at_each_step.py"
    done = command("python", script, write_study(tmp_path), out, *struck, PREFECT_API_URL=server)
    assert list(map(json.loads, done.stdout.splitlines())) == [[step, -9, []] for step in struck]
    assert not list(out.glob("study/*"))
    resumed = analyze(tmp_path / "plan.yaml")
    assert computed(resumed) == set()
    assert_same_results(resumed, undisturbed)
    assert_tidy(out)


@pytest.mark.system
def test_kill_9_and_ctrl_c_end_the_server(undisturbed, long_run, tmp_path):
    out, plan = warm(tmp_path, undisturbed), write_study(tmp_path, inference={"bootstrap": 100_000, "folds": 3})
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


def test_a_chunk_that_fails_stops_the_run_and_the_chunks_behind_it(undisturbed, tmp_path, monkeypatch):
    threads = []

    def failing(*arguments):
        threads.append(threading.current_thread())
        raise MemoryError

    monkeypatch.setattr(steps, "run_replicates", failing)
    out = warm(tmp_path, undisturbed)
    with pytest.raises(MemoryError):
        analyze(write_study(tmp_path, **LONG), cores=2)
    assert threading.main_thread() not in threads
    assert 0 < len(threads) < 24
    assert not list(out.glob("study/*"))
    assert_tidy(out)


@pytest.mark.system
def test_a_killed_dask_worker_changes_nothing(undisturbed, long_run, server, tmp_path):
    out, plan = warm(tmp_path, undisturbed), write_study(tmp_path, **LONG)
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
    assert_same_results(RunFolder.latest(out / "study").summary, long_run)


def test_a_dask_scheduler_by_its_address(undisturbed, tmp_path):
    from distributed import LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, processes=False, protocol="tcp://", **loopback) as cluster:
        summary = analyze(write_study(tmp_path), dask=cluster.scheduler_address)
        assert cluster.scheduler.n_tasks == 5  # the split sample, one chunk of replicates and three folds
    assert_same_results(summary, undisturbed)
    assert computed(analyze(tmp_path / "plan.yaml")) == set()


@pytest.mark.system
def test_a_full_disk(undisturbed, server, tmp_path):
    """A real one: a small file system that only this test's processes can see."""
    private = ["unshare", "--map-root-user", "--mount"]
    (disk := tmp_path / "disk").mkdir()
    if not shutil.which("unshare") or subprocess.run([*private, "mount", "-t", "tmpfs", "none", disk]).returncode:
        pytest.skip("this machine allows no private mounts")
    cache = undisturbed.run_dir.parents[1] / ".cache"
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
    assert_same_results(resumed, undisturbed)


@pytest.mark.parametrize("step", ["read_file", "validate_extract"])
def test_an_input_replaced_mid_run_is_never_mixed_with_its_successor(undisturbed, tmp_path, monkeypatch, step):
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
    assert_same_results(summary, undisturbed)
    assert RunFolder(summary.run_dir).manifest.input.sha256 == RunFolder(undisturbed.run_dir).manifest.input.sha256


@pytest.mark.system
def test_two_runs_at_once_in_one_folder_and_one_new_prefect_home(undisturbed, tmp_path, capsys):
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
    first, second = (run.verified() for run in RunFolder.every(out / "study"))
    assert (first.manifest.previous, second.manifest.previous) == (None, first.link)
    for run in (first, second):
        assert_same_results(run.summary, undisturbed)
    assert_tidy(out)


def test_pruning_spares_run_folders_and_what_was_used_lately(undisturbed, tmp_path):
    out = warm(tmp_path, undisturbed)
    other = analyze(write_study(tmp_path, seed=2))
    for record in out.glob(".cache/tasks/*"):
        os.utime(record, (0, 0))
    (stray := out / ".cache" / "scratch" / ".DS_Store").touch()
    analyze(write_study(tmp_path))
    stray.unlink()
    main(["prune", str(out)])
    for folder in ("files", "tasks"):
        kept, expected = (
            {p.name for p in (runs / ".cache" / folder).iterdir()} for runs in (out, undisturbed.run_dir.parents[1])
        )
        assert kept == expected
    main(["prune", str(out), "--days", "0"])
    assert not list(out.glob(".cache/*/*"))
    assert RunFolder(other.run_dir).alterations() == []
