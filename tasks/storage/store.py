"""The artifact store: files named by their content, written whole or not at all."""

import errno
import gc
import hashlib
import json
import re
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ...estimators.core.records import Record
from .record_files import record_from_table, record_to_table

Ref = str  # a file's name in the store: its SHA-256 and a suffix
Files = dict[str, Ref]
DISK_FULL = errno.ENOSPC, errno.EDQUOT
REF = re.compile(r"[0-9a-f]{64}\.\w+")


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_frame(path: Path, columns: list[str] | None = None) -> pd.DataFrame:
    """Without the second copy of the table that pandas' own reader makes."""
    with pq.ParquetFile(path, pre_buffer=False) as file:
        return file.read(columns, use_pandas_metadata=True).to_pandas(split_blocks=True, self_destruct=True)


def release_memory() -> None:
    """Validation leaves tables in reference cycles, and Arrow keeps what it has freed where numpy cannot use it."""
    gc.collect()
    pa.default_memory_pool().release_unused()


@dataclass(frozen=True)
class Store:
    root: Path

    @classmethod
    def under(cls, out: Path) -> "Store":
        return cls(out / ".cache")

    @property
    def files(self) -> Path:
        return self.root / "files"

    @property
    def task_records(self) -> Path:
        """Where Prefect keeps which files each task returned."""
        return self.root / "tasks"

    def create(self) -> None:
        self.root.parent.mkdir(parents=True, exist_ok=True)
        self.root.mkdir(mode=0o700, exist_ok=True)  # it holds patients' values
        self.files.mkdir(exist_ok=True)

    def path(self, ref: Ref) -> Path:
        if not REF.fullmatch(ref):
            raise ValueError("Not the name of a stored file.")
        return self.files / ref

    def intact(self, ref: Ref) -> bool:
        return self.path(ref).is_file() and ref.startswith(file_sha256(self.path(ref)))

    def put_frame(self, frame: pd.DataFrame, index: bool = False) -> Ref:
        # Measurements neither repeat nor compress, and trying takes longer than reading them did.
        packed = [str(name) for name, kind in frame.dtypes.items() if kind.kind != "f"]
        options: dict[str, Any] = {
            "use_dictionary": packed,
            "compression": dict.fromkeys(packed, "snappy"),
            "write_statistics": False,
        }
        return self.put(".parquet", lambda path: frame.to_parquet(path, index=index, **options))

    def put_record(self, record: Record) -> Ref:
        return self.put(".parquet", lambda path: pq.write_table(record_to_table(record), path))

    def put_text(self, text: str, suffix: str) -> Ref:
        return self.put(suffix, lambda path: path.write_bytes(text.encode()))

    def put_json(self, value: Any) -> Ref:
        return self.put_text(json.dumps(value), ".json")

    def frame(self, ref: Ref, columns: list[str] | None = None) -> pd.DataFrame:
        return read_frame(self.path(ref), columns)

    def record(self, ref: Ref) -> Any:
        return record_from_table(pq.read_table(self.path(ref)))

    def text(self, ref: Ref) -> str:
        return self.path(ref).read_bytes().decode()

    def json(self, ref: Ref) -> Any:
        return json.loads(self.text(ref))

    def put(self, suffix: str, write: Callable[[Path], object]) -> Ref:
        partial = self.files / f"{uuid.uuid4().hex}.partial"
        try:
            write(partial)
            ref = file_sha256(partial) + suffix
            partial.replace(self.path(ref))
        finally:
            partial.unlink(missing_ok=True)
        return ref
