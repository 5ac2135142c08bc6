"""The input file, found on disk or fetched, and identified by the hash of its content."""

import glob
import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from pydantic import Field

from ...estimators.core.errors import DataError, TransientError
from ...estimators.core.options import Options
from ...schemas.data import Data
from ...schemas.run import Input
from ..fetching.remote import download, fetch_connection
from ..fetching.retrying import is_transient
from ..reading import Extract, Wanted, read_table
from ..reading.formats.columnar import files_in
from ..reading.table import read_raw
from ..reading.wanted import Raw
from ..runs.files import DISK_FULL, file_sha256, is_litter, temporary_folder


class Source(Options):
    """A local data file, with the hashes that identify it in the cache and the manifest."""

    # Paths and names are not in cache keys: a file that has moved is the same data.
    path: Path = Field(exclude=True)
    catalog: Path | None = Field(exclude=True)
    origin: str = Field(exclude=True)  # where it came from, for the manifest
    stamp: tuple[int, ...] = Field(exclude=True)  # the file's status when it was hashed
    scratch: Path | None = Field(exclude=True)  # the run's, for an unpacked copy
    suffix: str
    sha256: str
    catalog_sha256: str | None

    def read(self, wanted: Wanted) -> Extract:
        """Read and clean the wanted columns. Raises `TransientError` if the file is no longer the one hashed."""
        with self._reading():
            return read_table(self.path, wanted, self.catalog, self.scratch)

    def read_raw(self, wanted: Wanted) -> Raw:
        """The same, but not yet cleaned."""
        with self._reading():
            return read_raw(self.path, wanted, self.catalog, self.scratch)

    @property
    def input(self) -> Input:
        """What the manifest says of it."""
        return Input(source=self.origin, sha256=self.sha256, catalog_sha256=self.catalog_sha256)

    def without_folders(self, data: Data) -> Data:
        """The plan's `data` as a report shows it."""
        if data.connection:
            return data
        return data.model_copy(update={"source": self.path.name, "catalog": data.catalog and Path(data.catalog).name})

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with _explaining_os_errors():
                yield
        finally:  # also after a failure: a file that is still being written may look damaged
            self._require_unchanged()

    def _require_unchanged(self) -> None:
        with _explaining_os_errors():
            untouched = self.path.is_file() and _stamp(self.path) == self.stamp
            unchanged = untouched or _content_sha256(self.path) == self.sha256
            if self.catalog and file_sha256(self.catalog) != self.catalog_sha256:
                unchanged = False
        if not unchanged:
            raise TransientError(f"{self.path.name} changed while it was being read. Run again once it is complete.")


@contextmanager
def open_source(data: Data, scratch: Path | None = None) -> Iterator[Source]:
    """Find and hash the plan's data. Anything remote is copied to a private folder while the context lasts."""
    with ExitStack() as copies:
        if data.connection or "://" in (data.source or ""):
            path, origin = _fetch(data, copies.enter_context(temporary_folder(scratch)))
        else:
            path = _newest_match(data.source or "")
            origin = str(path)
        catalog = Path(data.catalog) if data.catalog else _catalog_beside(path)
        with _explaining_os_errors():
            stamp = _stamp(path)
            sha256 = _content_sha256(path)
            catalog_sha256 = file_sha256(catalog) if catalog else None
        yield Source(
            path=path,
            catalog=catalog,
            origin=origin,
            stamp=stamp,
            scratch=scratch,
            suffix="".join(path.suffixes[-2:]),  # as in .csv.gz
            sha256=sha256,
            catalog_sha256=catalog_sha256,
        )


def _fetch(data: Data, folder: Path) -> tuple[Path, str]:
    """A copy of remote data in `folder`, and its origin in words that hold no credential."""
    if data.connection:
        return fetch_connection(data.connection, data.query, folder, data.timeout)
    source = data.source or ""
    return download(source, folder, origin=source), source


def _newest_match(pattern: str) -> Path:
    """The file of that name or, for a pattern, the latest modified of its matches."""
    path = Path(pattern)
    if path.exists() or not glob.has_magic(pattern):
        return path
    # Matching starts below the folders that exist, because their own names may hold brackets.
    base = next(parent for parent in path.parents if parent.exists())
    below = path.relative_to(base)
    if any("**" in part and part != "**" for part in below.parts):
        raise DataError(f"In the pattern {pattern}, ** must stand alone between slashes. Use one * within a name.")
    matches = base.glob(str(below))
    files = [match for match in matches if not match.name.startswith(".") and not is_litter(match.relative_to(base))]
    if not files:
        raise DataError(f"No file matches {pattern}. Paths are relative to the plan.")
    return max(files, key=lambda file: (file.stat().st_mtime, file.name))


def _catalog_beside(path: Path) -> Path | None:
    """The catalogue of value labels beside a SAS file: the one of the same name, or else the only one."""
    if path.suffix.lower() != ".sas7bdat":
        return None
    catalogs = sorted(catalog for catalog in path.parent.glob("*.sas7bcat") if not is_litter(catalog.name))
    same_name = [catalog for catalog in catalogs if catalog.stem == path.stem]
    candidates = same_name or catalogs
    if len(candidates) > 1:
        raise DataError(
            f"There are {len(candidates)} SAS catalogues beside {path.name}. Name one in `data.catalog` or, to a "
            "command that takes no plan, with --catalog."
        )
    return candidates[0] if candidates else None


@contextmanager
def _explaining_os_errors() -> Iterator[None]:
    """Turn a failure to read a file into a `DataError`, or a `TransientError` if it may pass."""
    try:
        yield
    except OSError as error:
        if error.errno in DISK_FULL:
            raise
        if is_transient(error):
            raise TransientError(f"Cannot read {error.filename or 'the data'}: {error.strerror}.") from None
        raise DataError(f"Cannot read {error.filename}: {error.strerror}. Paths are relative to the plan.") from None


def _stamp(path: Path) -> tuple[int, ...]:
    """What changes whenever a file is written or replaced, and is cheaper to get than its hash."""
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _content_sha256(path: Path) -> str:
    """The hash of a file, or of the names and hashes of the files of a folder that are read."""
    if not path.is_dir():
        return file_sha256(path)
    listing = "".join(f"{file.relative_to(path)}\0{file_sha256(file)}" for file in files_in(path))
    return hashlib.sha256(listing.encode()).hexdigest()
