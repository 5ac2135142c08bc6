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


def exclusively(store: Store) -> FileLock:
    """Held to start a run, to publish one, and to prune."""
    return FileLock(store.root / "lock")


@contextmanager
def in_use(store: Store) -> Iterator[Path]:
    """A scratch folder, on the same disk as the run folders and as private as the cache."""
    store.create()
    scratch = store.root / "scratch" / uuid.uuid4().hex
    with exclusively(store):
        _sweep(store)
        scratch.mkdir(parents=True)
        (lock := FileLock(scratch / "lock")).acquire()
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
        before = _size(store.root)
        if _sweep(store):
            raise OSError(f"A run is using the cache in {out}. Prune it when that run has ended.")
        needed = set[str]()
        for record in store.task_records.glob("*"):
            if record.stat().st_mtime < time.time() - days * 86_400:
                record.unlink()
            else:
                needed.update(REF.findall(record.read_text(errors="replace")))
        for path in store.files.iterdir():
            if path.name not in needed:
                path.unlink()
        kept = _size(store.root)
    return before - kept, kept


def _sweep(store: Store) -> int:
    """Remove what killed runs left behind, and count the live ones."""
    live = 0
    for scratch in [path for path in store.root.glob("scratch/*") if path.is_dir()]:
        try:
            FileLock(scratch / "lock").acquire(blocking=False).lock.release()
            shutil.rmtree(scratch, ignore_errors=True)
        except Timeout:
            live += 1
    for partial in () if live else store.files.glob("*.partial"):
        partial.unlink()
    return live


def _size(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
