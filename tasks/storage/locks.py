"""Locks on files. The system frees one however its process ends, so a free lock also shows that its holder is dead."""

import errno
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

_SILENT_SECONDS = 5
_MOST_SECONDS = 1800
_UNSUPPORTED = errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a lock. If another process has it, say so, and wait for up to half an hour."""
    lock = FileLock(path)
    if not _acquire(lock, _SILENT_SECONDS):
        logging.getLogger("blipflow").warning("Waiting for another blipflow process, which holds %s.", path)
        if not _acquire(lock, _MOST_SECONDS):
            raise OSError(
                f"Another blipflow process has held {path} for {_MOST_SECONDS // 60} minutes. If it is suspended or "
                "stuck, end it, and run again."
            )
    try:
        yield
    finally:
        lock.release()


def is_held(path: Path) -> bool:
    """Whether a living process holds a lock."""
    if not path.exists():
        return False
    lock = FileLock(path)
    if not _acquire(lock, 0):
        return True
    lock.release()
    return False


def _acquire(lock: BaseFileLock, seconds: float) -> bool:
    """Whether the lock could be had in that time."""
    try:
        lock.acquire(timeout=seconds)
    except Timeout:
        return False
    except (OSError, NotImplementedError) as error:
        if isinstance(error, OSError) and error.errno not in _UNSUPPORTED:
            raise
        from ...estimators.core.errors import PlanError  # late, as the server's process needs none of that package

        raise PlanError(
            f"The file system of {Path(lock.lock_file).parent} does not support locks, without which two runs could "
            "damage each other. Use a folder on another disk, or have that one mounted with locking."
        ) from None
    return True
