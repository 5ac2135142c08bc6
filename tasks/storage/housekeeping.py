"""Keeping a cache tidy while several runs may use it.

Each run holds a lock on a scratch folder of its own. The system frees a lock however its process ends, so a folder
whose lock is free was left by a run that was killed.
"""

import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from ...estimators.core.errors import PlanError
from .store import REF, Store

_SECONDS_PER_DAY = 86_400


def exclusively(store: Store) -> FileLock:
    """The lock on the whole cache, which is held to start a run, to publish one, and to prune."""
    return FileLock(store.root / "lock")


@contextmanager
def in_use(store: Store) -> Iterator[Path]:
    """Mark the cache as in use by a run, and give that run a scratch folder.

    The folder is on the same disk as the run folders, and as private as the cache.
    """
    store.create()
    scratch = store.root / "scratch" / uuid.uuid4().hex
    with exclusively(store):
        _sweep(store)
        scratch.mkdir(parents=True)
        lock = FileLock(scratch / "lock")
        lock.acquire()
    try:
        yield scratch
    finally:
        with exclusively(store):
            lock.release()
            shutil.rmtree(scratch, ignore_errors=True)


def prune(out: Path, days: float) -> tuple[int, int]:
    """Remove what no run has used for so many days. Returns the bytes freed, and those kept."""
    store = Store.under(out)
    if not store.files.is_dir():
        raise PlanError(f"{out} holds no cache. Name the folder of the runs, such as `runs` beside the plan.")
    with exclusively(store):
        bytes_before = _size_in_bytes(store.root)
        live_runs = _sweep(store)
        if live_runs:
            raise OSError(f"A run is using the cache in {out}. Prune it when that run has ended.")
        cutoff = time.time() - days * _SECONDS_PER_DAY
        needed_files: set[str] = set()
        for record in store.task_records.glob("*"):
            if record.stat().st_mtime < cutoff:
                record.unlink()
            else:
                needed_files.update(REF.findall(record.read_text(errors="replace")))
        for path in store.files.iterdir():
            if path.name not in needed_files:
                path.unlink()
        bytes_kept = _size_in_bytes(store.root)
    return bytes_before - bytes_kept, bytes_kept


def _sweep(store: Store) -> int:
    """Remove what killed runs left behind, and return the number of live runs."""
    live_runs = 0
    scratch_folders = [path for path in store.root.glob("scratch/*") if path.is_dir()]
    for scratch in scratch_folders:
        lock = FileLock(scratch / "lock")
        try:
            lock.acquire(blocking=False)
        except Timeout:
            live_runs += 1
        else:
            lock.release()
            shutil.rmtree(scratch, ignore_errors=True)
    if not live_runs:  # a live run may still be writing its partial files
        for partial in store.files.glob("*.partial"):
            partial.unlink()
    return live_runs


def _size_in_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
