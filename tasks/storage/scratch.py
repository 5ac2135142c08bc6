"""Private folders for temporary copies of the data, such as a download or an unpacked archive.

Each is locked by the process that uses it. One whose lock is free was left by a killed process, and is removed.
"""

import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ...estimators.core.errors import PlanError
from .locks import is_held, locked


@contextmanager
def temporary_folder(within: Path | None = None) -> Iterator[Path]:
    """A folder inside a run's own scratch folder or, for a command that has none, in the user's cache."""
    if within:
        with tempfile.TemporaryDirectory(dir=within, ignore_cleanup_errors=True) as folder:
            yield Path(folder)
        return
    cache = user_cache()
    try:
        cache.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise PlanError(
            f"Cannot make {cache} for a temporary copy of the data: {error.strerror}. Name a folder that you can "
            "write to in the environment variable BLIPFLOW_CACHE."
        ) from None
    with scratch_in(cache) as folder:
        yield folder


def user_cache() -> Path:
    """`BLIPFLOW_CACHE`, or else blipflow's folder among the system's caches for this user."""
    if named := os.environ.get("BLIPFLOW_CACHE"):
        return Path(named).expanduser().absolute()
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches" / "blipflow"
    caches = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(caches or Path.home() / ".cache", "blipflow")


@contextmanager
def scratch_in(cache: Path) -> Iterator[Path]:
    """A new folder in a cache, readable by its owner alone."""
    scratch = cache / "scratch" / uuid.uuid4().hex
    with ExitStack() as held:
        with locked(cache / "lock"):
            sweep(cache)
            scratch.mkdir(mode=0o700, parents=True)
            held.enter_context(locked(scratch / "lock"))
        try:
            yield scratch
        finally:
            with locked(cache / "lock"):
                held.close()
                shutil.rmtree(scratch, ignore_errors=True)


def sweep(cache: Path) -> set[str]:
    """Remove the scratch folders of killed processes, and name the others. The caller holds the cache's lock."""
    live = set()
    for scratch in [path for path in cache.glob("scratch/*") if _is_ours(path)]:
        if is_held(scratch / "lock"):
            live.add(scratch.name)
        else:
            shutil.rmtree(scratch, ignore_errors=True)
    return live


def _is_ours(folder: Path) -> bool:
    """Whether a folder is named as we name scratch folders. `BLIPFLOW_CACHE` may be a place that holds others."""
    return folder.is_dir() and len(folder.name) == 32 and set(folder.name) <= set("0123456789abcdef")
