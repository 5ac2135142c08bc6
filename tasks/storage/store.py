"""The artifact store: files named by their content, written whole or not at all."""

import ctypes
import errno
import gc
import hashlib
import platform
import re
import threading
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ...estimators.core.steps import Record, Ref
from .files import rename
from .record_files import RECORD_KEY, record_from_table, record_to_table

T_co = TypeVar("T_co", covariant=True)

DISK_FULL = errno.ENOSPC, errno.EDQUOT
_LARGE_FILE = 2**22  # bytes
# A file's name in the store: its SHA-256 and a suffix.
REF = re.compile(r"[0-9a-f]{64}\.\w+")


def file_sha256(path: Path) -> str:
    """The hash of a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_frame(path: Path, columns: list[str] | None = None) -> pd.DataFrame:
    """A Parquet table, read without the second copy that pandas' own reader makes."""
    with pq.ParquetFile(path, pre_buffer=False) as file:
        return file.read(columns, use_pandas_metadata=True).to_pandas(split_blocks=True, self_destruct=True)


def release_memory() -> None:
    """Free the tables that validation leaves in reference cycles, and what Arrow holds back from numpy."""
    gc.collect()
    pa.default_memory_pool().release_unused()
    if platform.libc_ver()[0] == "glibc":  # it keeps what each thread has freed, for that thread alone
        ctypes.CDLL(None).malloc_trim(0)


@dataclass(frozen=True)
class Store:
    """A cache's folder. It holds records and data frames as Parquet, and text as it is."""

    root: Path

    @classmethod
    def under(cls, out: Path) -> "Store":
        """The cache of a folder of runs."""
        return cls(out / ".cache")

    @property
    def files(self) -> Path:
        """Where the results are."""
        return self.root / "files"

    @property
    def task_records(self) -> Path:
        """Where Prefect keeps which files each task returned."""
        return self.root / "tasks"

    def create(self) -> None:
        """Make the folder, readable by its owner alone as it holds patients' values."""
        self.root.parent.mkdir(parents=True, exist_ok=True)
        self.root.mkdir(mode=0o700, exist_ok=True)
        self.files.mkdir(exist_ok=True)

    def path(self, name: str) -> Path:
        """Where the file of this name is."""
        if not REF.fullmatch(name):
            raise ValueError("Not the name of a stored file.")
        return self.files / name

    def intact(self, name: str) -> bool:
        """Whether a file is there, and still has the content that it is named for."""
        return self.path(name).is_file() and name.startswith(file_sha256(self.path(name)))

    def put(self, value: Record | pd.DataFrame | str) -> list[str]:
        """Store a value. Returns the name of its file, then those of all the files that it refers to."""
        if isinstance(value, str):
            return [self.write(".txt", lambda path: path.write_bytes(value.encode()))]
        if isinstance(value, pd.DataFrame):
            return [self.write(".parquet", lambda path: _write_frame(value, path))]
        referred_to = []

        def store_apart(ref: Ref[Any]) -> str:
            names = [ref.name] if isinstance(ref, Stored) else self.put(ref.load())
            referred_to.extend(names)
            return names[0]

        table = record_to_table(value, store_apart)
        return [self.write(".parquet", lambda path: _write_record(table, path)), *referred_to]

    def load(self, name: str) -> Any:
        """The value that `put` stored under this name."""
        path = self.path(name)
        if path.suffix == ".txt":
            return path.read_bytes().decode()
        with pq.ParquetFile(path) as file:
            if RECORD_KEY in (file.schema_arrow.metadata or {}):
                return record_from_table(file.read(), lambda other: Stored(self, other))
        return read_frame(path)

    def write(self, suffix: str, write_to: Callable[[Path], object]) -> str:
        """Store the file that `write_to` makes, and return its name."""
        partial = self.files / f"{uuid.uuid4().hex}.partial"
        try:
            write_to(partial)
            name = file_sha256(partial) + suffix
            try:
                partial.replace(self.path(name))
            except PermissionError:  # on Windows: somebody is reading the same content, or a scanner has the new file
                if not self.intact(name):
                    rename(partial, self.path(name))
        finally:
            partial.unlink(missing_ok=True)
        return name


def _write_record(table: pa.Table, path: Path) -> None:
    """Its arrays are estimates, which neither repeat nor compress."""
    pq.write_table(table, path, use_dictionary=False, compression="none", write_statistics=False)


def _write_frame(frame: pd.DataFrame, path: Path) -> None:
    """An index is kept if it has a name, as the row numbers of the user's file do."""
    # Measurements neither repeat nor compress, and trying takes longer than reading them did.
    packed = [str(name) for name, dtype in frame.dtypes.items() if dtype.kind != "f"]
    options: dict[str, Any] = {
        "use_dictionary": packed,
        "compression": dict.fromkeys(packed, "snappy"),
        "write_statistics": False,
    }
    frame.to_parquet(path, index=frame.index.name is not None, **options)


@dataclass(frozen=True)
class Stored(Ref[T_co]):
    """A value in the store. Only its file's name passes through Prefect, and never a patient's data."""

    store: Store
    name: str

    @property
    def path(self) -> Path:
        return self.store.path(self.name)

    def load(self) -> T_co:
        return self.store.load(self.name)

    def derived(self, make: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """Each process remembers one such result, which is the cohort's arrays."""
        request = self, make, args, kwargs
        with _deriving:
            if not _latest or _latest[0] != request:
                _latest.clear()  # first, so that two cohorts are never held at once
                _latest[:] = request, make(self.load(), *args, **kwargs)
                if self.path.stat().st_size > _LARGE_FILE:
                    release_memory()
            return _latest[1]


_deriving = threading.Lock()  # chunks that start together must share one copy
_latest: list[Any] = []  # a request, and its result


def forget_derived() -> None:
    """Free what `Stored.derived` remembers."""
    with _deriving:
        _latest.clear()


def stored_file(ref: Ref[Any]) -> Stored[Any]:
    """A reference that came out of the store, as such."""
    assert isinstance(ref, Stored)
    return ref


def compute_and_store(store: Store, step: Callable[..., Any], /, *args: Any, **kwargs: Any) -> list[str]:
    """Run a step, and return the names of the files that hold its result."""
    return store.put(step(*args, **kwargs))
