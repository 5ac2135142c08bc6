"""Fetching data from a URL or a database into a local folder. No credential leaves this module."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from urllib.parse import urlsplit

import pandas as pd

from ...estimators.core.errors import DataError, PlanError, TransientError
from ...schemas.data import Connection
from ..storage.store import DISK_FULL
from .retrying import is_transient


def fetch_connection(connection: Connection, query: str | None, folder: Path) -> tuple[Path, str]:
    """Fetch a query's rows, or else the file, from a secret URL. Returns the copy and its origin in words."""
    url = _secret_url(connection)
    origin = f"the URL kept in {connection.env or connection.secret}"
    if query:
        return _run_query(url, query, folder), origin
    return download(url, folder, origin), origin


def download(url: str, folder: Path, origin: str) -> Path:
    """Copy a remote file or folder, or a pattern's newest match. Errors name `origin`, never the URL."""
    import fsspec

    is_http = url.startswith("http")
    with _hiding_driver_messages(f"Cannot fetch {origin}. Check the address and the credentials"):
        system, remote = fsspec.core.url_to_fs(url)
        if "*" in urlsplit(url).path:
            remote = max(system.glob(remote), key=lambda name: (system.modified(name), name))
        local = folder / (PurePosixPath(urlsplit(remote).path).name or "data")
        if not is_http and system.isdir(remote):
            system.get(remote, str(local), recursive=True)
        else:
            options = {"block_size": 0} if is_http else {}  # one stream, with no range requests
            with system.open(remote, "rb", **options) as source, local.open("wb") as copy:
                shutil.copyfileobj(source, copy)
    return local


def _run_query(url: str, query: str, folder: Path) -> Path:
    """Save a query's rows as a Parquet file. The transaction is never committed."""
    import sqlalchemy

    path = folder / "query.parquet"
    with _hiding_driver_messages("The query failed. Check it, the database and the credentials"):
        engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)
        statement = sqlalchemy.text(query.replace(":", r"\:"))  # a bare colon would start a parameter
        with engine.connect().execution_options(postgresql_readonly=True) as connection:
            frame = pd.read_sql_query(statement, connection)
        # Some databases let a column mix types, and some types have no match in Parquet.
        as_text = {
            str(name): column.map(str, na_action="ignore") for name, column in frame.items() if column.dtype == object
        }
        frame.assign(**as_text).to_parquet(path)
    return path


def _secret_url(connection: Connection) -> str:
    """The URL kept in an environment variable or a Prefect Secret block."""
    if connection.env:
        url = os.environ.get(connection.env)
        if not url:
            raise PlanError(f"The environment variable {connection.env} is not set. Put the connection's URL in it.")
        return url

    from prefect.blocks.system import Secret

    from ..runtime.server import prefect_api

    with prefect_api():
        try:
            return str(Secret.load(str(connection.secret)).get())  # pyright: ignore[reportAttributeAccessIssue]
        except ValueError:
            raise PlanError(f"Prefect has no Secret block called '{connection.secret}'. Create it.") from None


@contextmanager
def _hiding_driver_messages(failure: str) -> Iterator[None]:
    """Report an error as `failure` and the name of its class only.

    A driver's own message can hold the URL, the user or a patient's value.
    """
    try:
        yield
    except ImportError as error:
        package = error.name or "its driver"
        raise PlanError(f"{failure}: it needs a package that is not installed ({package}).") from None
    except Exception as error:
        if getattr(error, "errno", None) in DISK_FULL:
            raise
        error_class = TransientError if is_transient(error) else DataError
        raise error_class(f"{failure} ({type(_driver_error(error)).__name__}).") from None


def _driver_error(error: Exception) -> BaseException:
    """The driver's own error, which SQLAlchemy wraps as `orig`, and pandas wraps again."""
    wrapper = error.__cause__ if hasattr(error.__cause__, "orig") else error
    return getattr(wrapper, "orig", None) or error
