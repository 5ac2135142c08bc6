"""Writing files so that a power cut or a virus scanner does no harm, and telling which files are a desktop's."""

import os
import re
import time
import uuid
from contextlib import suppress
from pathlib import Path, PurePath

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
