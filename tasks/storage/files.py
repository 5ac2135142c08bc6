"""Writing files so that a power cut or a virus scanner does no harm, and telling which files are a desktop's."""

import errno
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath

from ...estimators.core.errors import PlanError

_RENAME_WAITS = 0.05, 0.1, 0.25, 0.5, 1, 2, 4, 8  # seconds
_LITTER = re.compile(
    r"\.ds_store|\._.*|icon\r"  # macOS
    r"|(eh)?thumbs\.db|desktop\.ini|.*:zone\.identifier"  # Windows
    r"|\.directory|\.nfs\w+|@eadir"  # Linux, and file servers
    r"|~\$.*|\.~lock\..*|\..*\.swp|\.ipynb_checkpoints",  # programs that have a file open
    re.IGNORECASE,
)


def is_litter(path: PurePath | str) -> bool:
    """Whether a relative path is of the kind that a desktop leaves in any folder that somebody looks at."""
    return any(_LITTER.fullmatch(part) for part in PurePath(path).parts)


def rename(source: Path, target: Path) -> None:
    """Rename a file or a folder, with patience: Windows refuses while a virus scanner has a new file open."""
    for seconds in _RENAME_WAITS:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(seconds)
    source.replace(target)


def write_whole(path: Path, text: str) -> None:
    """Write a small file, which after a power cut is there whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(text.encode(errors="backslashreplace"))
        flush(partial)
        rename(partial, path)
        flush(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def require_new_or_empty(folder: Path) -> None:
    """Refuse to write where something might be lost."""
    if folder.exists() and not (folder.is_dir() and all(is_litter(path.name) for path in folder.iterdir())):
        raise PlanError(f"{folder} exists already. Choose a new or an empty folder.")


def require_writable(*folders: Path) -> None:
    """Name a folder that cannot be written to, or made, before any work is spent."""
    for folder in folders:
        try:
            existing = next(each for each in (folder, *folder.parents) if each.exists())
            probe = existing / f".{uuid.uuid4().hex}.partial"
            probe.touch()
            probe.unlink()
        except OSError as error:
            if error.errno not in (errno.EROFS, errno.EACCES, errno.EPERM, errno.ENOTDIR):
                raise
            remedy = "Make it writable, or name another with --out."
            raise OSError(f"Cannot write to the folder {folder}: {error.strerror}. {remedy}") from None


@contextmanager
def filling(folder: Path) -> Iterator[Path]:
    """A folder beside a new or empty one, whose contents move into that if the block ends well.

    It is not one of Python's temporary folders: on Windows the files would keep its access list, of the owner alone.
    """
    staging = folder.resolve().with_name(f".blipflow-{uuid.uuid4().hex}")
    staging.mkdir(parents=True)
    try:
        yield staging
        folder.mkdir(exist_ok=True)
        for part in sorted(staging.iterdir(), key=lambda part: part.name == "summary.json"):  # which says it is whole
            rename(part, folder / part.name)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def flush(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, is on the disk."""
    if path.is_file():
        with path.open("r+b") as file:
            os.fsync(file.fileno())
        return
    with suppress(OSError):  # Windows, and some file servers, cannot flush a folder
        folder = os.open(path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
