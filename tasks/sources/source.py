"""The input, found or fetched, and known by its content. No credential leaves this module."""

import glob
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from urllib.parse import urlsplit

from pydantic import Field

from ...estimators.core.errors import DataError, PlanError, TransientError
from ...estimators.core.options import Options
from ...schemas.data import Connection, Data
from ..reading import Extract, Wanted, read_table
from ..storage.store import DISK_FULL, file_sha256
from .retrying import is_transient


class Source(Options):
    # Paths and names are not in cache keys: a file that has moved is the same data.
    path: Path = Field(exclude=True)
    catalog: Path | None = Field(exclude=True)
    origin: str = Field(exclude=True)  # for the manifest
    stamp: tuple[int, ...] = Field(exclude=True)  # when it was hashed
    suffix: str
    sha256: str
    catalog_sha256: str | None

    def read(self, wanted: Wanted) -> Extract:
        try:
            with _reading_files():
                return read_table(self.path, wanted, self.catalog)
        finally:  # a file that is still being written may also look damaged
            with _reading_files():
                untouched = self.path.is_file() and _stamp(self.path) == self.stamp
                changed = not untouched and _content_sha256(self.path) != self.sha256
            if changed:
                raise TransientError(
                    f"{self.path.name} changed while it was being read. Run again once it is complete."
                )


@contextmanager
def open_source(data: Data, scratch: Path | None = None) -> Iterator[Source]:
    """Anything remote is copied to a private folder for as long as the context lasts."""
    with tempfile.TemporaryDirectory(prefix="blipflow-", dir=scratch) as folder:
        if data.connection:
            url, origin = _reveal(data.connection), f"the URL kept in {data.connection.env or data.connection.secret}"
            path = _query(url, data.query, Path(folder)) if data.query else _download(url, Path(folder), origin)
        elif "://" in (origin := data.source or ""):
            path = _download(origin, Path(folder), origin)
        else:
            origin = str(path := _newest(origin))
        beside = sorted(path.parent.glob("*.sas7bcat")) if path.suffix.lower() == ".sas7bdat" else []
        beside = [other for other in beside if other.stem == path.stem] or beside
        if len(beside) > 1 and not data.catalog:
            raise DataError(f"There are {len(beside)} SAS catalogues beside {path.name}. Name one in `data.catalog`.")
        catalog = Path(data.catalog) if data.catalog else next(iter(beside), None)
        with _reading_files():
            stamp = _stamp(path)
            digests = {"sha256": _content_sha256(path), "catalog_sha256": catalog and file_sha256(catalog)}
        suffix = "".join(path.suffixes[-2:])
        yield Source(path=path, catalog=catalog, origin=origin, stamp=stamp, suffix=suffix, **digests)


@contextmanager
def _reading_files() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in DISK_FULL:
            raise
        if is_transient(error):
            raise TransientError(f"Cannot read {error.filename or 'the data'}: {error.strerror}.") from None
        raise DataError(f"Cannot read {error.filename}: {error.strerror}. Paths are relative to the plan.") from None


def _stamp(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _content_sha256(path: Path) -> str:
    if not path.is_dir():
        return file_sha256(path)
    files = sorted(file for file in path.rglob("*") if file.is_file())
    return hashlib.sha256(
        "".join(f"{file.relative_to(path)}\0{file_sha256(file)}" for file in files).encode()
    ).hexdigest()


def _newest(pattern: str) -> Path:
    path = Path(pattern)
    if path.exists() or not glob.has_magic(pattern):
        return path
    base = next(parent for parent in path.parents if parent.exists())  # its own name may hold brackets
    # Office keeps a lock file beside an open workbook.
    matches = [match for match in base.glob(str(path.relative_to(base))) if not match.name.startswith(("~$", "."))]
    if not matches:
        raise DataError(f"No file matches {pattern}. Paths are relative to the plan.")
    return max(matches, key=lambda match: (match.stat().st_mtime, match.name))


def _reveal(connection: Connection) -> str:
    if connection.env:
        if url := os.environ.get(connection.env):
            return url
        raise PlanError(f"The environment variable {connection.env} is not set. Put the connection's URL in it.")
    from prefect.blocks.system import Secret

    from ..runtime.server import prefect_api

    with prefect_api():
        try:
            return str(Secret.load(str(connection.secret)).get())  # pyright: ignore[reportAttributeAccessIssue]
        except ValueError:
            raise PlanError(f"Prefect has no Secret block called '{connection.secret}'. Create it.") from None


@contextmanager
def _quietly(failure: str) -> Iterator[None]:
    """A driver's own message can hold the URL, the user or a patient's value, so only its kind is passed on."""
    try:
        yield
    except ImportError as error:
        raise PlanError(
            f"{failure}: it needs a package that is not installed ({error.name or 'its driver'})."
        ) from None
    except Exception as error:
        if getattr(error, "errno", None) in DISK_FULL:
            raise
        kind = TransientError if is_transient(error) else DataError
        wrapped = error.__cause__ if hasattr(error.__cause__, "orig") else error  # pandas wraps SQLAlchemy's wrapper
        raise kind(f"{failure} ({type(getattr(wrapped, 'orig', None) or error).__name__}).") from None


def _download(url: str, folder: Path, origin: str) -> Path:
    import fsspec

    with _quietly(f"Cannot fetch {origin}. Check the address and the credentials"):
        system, remote = fsspec.core.url_to_fs(url)
        if "*" in urlsplit(url).path:
            remote = max(system.glob(remote), key=lambda name: (system.modified(name), name))
        local = folder / (PurePosixPath(urlsplit(remote).path).name or "data")
        if not url.startswith("http") and system.isdir(remote):
            system.get(remote, str(local), recursive=True)
        else:
            with (
                system.open(remote, "rb", **({"block_size": 0} if url.startswith("http") else {})) as source,
                local.open("wb") as copy,
            ):
                shutil.copyfileobj(source, copy)
    return local


def _query(url: str, query: str, folder: Path) -> Path:
    import pandas as pd
    import sqlalchemy

    with _quietly("The query failed. Check it, the database and the credentials"):
        engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
        with engine.connect().execution_options(postgresql_readonly=True) as connection:  # and never committed
            frame = pd.read_sql_query(sqlalchemy.text(query.replace(":", r"\:")), connection)
        # Some databases let a column mix types, and some types have no match in Parquet.
        mixed = {name: column.map(str, na_action="ignore") for name, column in frame.items() if column.dtype == object}
        frame.assign(**{str(name): column for name, column in mixed.items()}).to_parquet(folder / "query.parquet")
    return folder / "query.parquet"
