"""The steps' results in the cache: files named by their content, written whole or not at all."""

import ctypes
import gc
import json
import platform
import re
import threading
import uuid
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ...estimators.core.steps import Record, Ref
from .files import file_sha256

T_co = TypeVar("T_co", covariant=True)

FILE_NAME = re.compile(r"[0-9a-f]{64}\.\w+")  # the content's SHA-256, and a suffix

_LARGE_FILE = 2**22  # bytes
_RECORD_KEY = b"blipflow"  # of a Parquet file's metadata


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
        if not FILE_NAME.fullmatch(name):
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

        table = _record_to_table(value, store_apart)
        return [self.write(".parquet", lambda path: _write_record(table, path)), *referred_to]

    def load(self, name: str) -> Any:
        """The value that `put` stored under this name."""
        path = self.path(name)
        if path.suffix == ".txt":
            return path.read_bytes().decode()
        with pq.ParquetFile(path) as file:
            if _RECORD_KEY in (file.schema_arrow.metadata or {}):
                return _record_from_table(file.read(), lambda other: Stored(self, other))
        return read_frame(path)

    def write(self, suffix: str, write_to: Callable[[Path], object]) -> str:
        """Store the file that `write_to` makes, and return its name."""
        partial = self.files / f"{uuid.uuid4().hex}.partial"
        try:
            write_to(partial)
            name = file_sha256(partial) + suffix
            try:
                partial.replace(self.path(name))
            except PermissionError:  # Windows, while another run reads the same content
                if not self.intact(name):
                    raise
        finally:
            partial.unlink(missing_ok=True)
        return name


def _write_record(table: pa.Table, path: Path) -> None:
    """A record's arrays are estimates, which neither repeat nor compress."""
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
        """`make(value, ...)`. Each process remembers its latest such result, which is the cohort's arrays."""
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
    """Narrow the type of a reference that is known to have come out of the store."""
    assert isinstance(ref, Stored)
    return ref


def _record_to_table(record: Record, store_apart: Callable[[Ref[Any]], str]) -> pa.Table:
    """A record as a table of one row: a list column for each array, and the rest as JSON metadata.

    `store_apart` gives the name of the file that holds what a reference inside the record points to.
    """
    columns: dict[str, pa.Array] = {}

    def describe(value: Any, name: str) -> Any:
        if isinstance(value, Record):
            parts = {part.name: describe(getattr(value, part.name), f"{name}.{part.name}") for part in fields(value)}
            return {"record": type(value).__name__, "fields": parts}
        if isinstance(value, Ref):
            return {"file": store_apart(value)}
        if isinstance(value, np.ndarray):
            columns[name] = pa.LargeListArray.from_arrays([0, value.size], pa.array(value.ravel()))
            return {"array": name, "shape": value.shape}
        if isinstance(value, dict):
            return {"dict": {key: describe(item, f"{name}.{key}") for key, item in value.items()}}
        if isinstance(value, tuple):
            return [describe(item, f"{name}.{position}") for position, item in enumerate(value)]
        return value.item() if isinstance(value, np.generic) else value

    description = json.dumps(describe(record, type(record).__name__))
    return pa.table(columns or {"empty": pa.nulls(1)}, metadata={_RECORD_KEY: description})


def _record_from_table(table: pa.Table, refer_to: Callable[[str], Ref[Any]]) -> Record:
    """The inverse of `_record_to_table`. `refer_to` makes a reference from a file's name."""

    def rebuild(description: Any) -> Any:
        match description:
            case list():
                return tuple(map(rebuild, description))
            case {"record": name, "fields": parts}:
                return Record.classes[name](**{key: rebuild(part) for key, part in parts.items()})
            case {"file": name}:
                return refer_to(name)
            case {"array": name, "shape": shape}:
                return table[name][0].values.to_numpy(zero_copy_only=False, writable=True).reshape(shape)
            case {"dict": items}:
                return {key: rebuild(item) for key, item in items.items()}
        return description

    return rebuild(json.loads(table.schema.metadata[_RECORD_KEY]))
