"""What each kind of database needs so that it refuses to write, and so that it stops a query.

SQL Server has no read-only transaction. There, and in a database not named here, nothing is ever committed.
"""

import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import quote

import sqlalchemy
from sqlalchemy import event

_MYSQL = "mysql", "mariadb"
_READ_ONLY_TRANSACTION = {
    "postgresql": (
        "SET TRANSACTION READ ONLY",
        "SET LOCAL standard_conforming_strings = on",  # so that strings end where the check of the text saw them end
        "SET LOCAL cursor_tuple_fraction = 1",  # or a streamed query is planned for its first rows only
    ),
    # The session too: a statement such as DROP ends the transaction before it runs.
    **dict.fromkeys(_MYSQL, ("SET SESSION TRANSACTION READ ONLY", "START TRANSACTION READ ONLY")),
    "oracle": ("SET TRANSACTION READ ONLY",),
}
_SQLITE_READS = sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE
# SQLite asks for these on its own behalf, to open `json_each` or a full-text index.
_SQLITE_OWN_NEEDS = (sqlite3.SQLITE_UPDATE, "sqlite_master"), (sqlite3.SQLITE_PRAGMA, "data_version")


def reading_engine(url: sqlalchemy.URL) -> sqlalchemy.Engine:
    """An engine that opens a database file read-only, and so never creates one."""
    is_file = url.database not in (None, "", ":memory:")
    if is_file and url.get_backend_name() == "sqlite":
        url = url.set(database=_sqlite_uri(str(url.database))).update_query_dict({"uri": "true", "mode": "ro"})
    options = {"read_only": True} if is_file and url.get_backend_name() == "duckdb" else {}
    engine = sqlalchemy.create_engine(
        url, poolclass=sqlalchemy.NullPool, connect_args=options, pool_logging_name="blipflow"
    )
    engine.pool.logger.disabled = True  # pyright: ignore[reportAttributeAccessIssue] # it logs drivers' messages
    return engine


def forbid_writing(connection: sqlalchemy.Connection) -> None:
    """Have the database itself refuse any change that is made through this connection."""
    if connection.dialect.name == "sqlite":
        # A read-only file still allows ATTACH and VACUUM INTO, which write other files.
        _driver_connection(connection).set_authorizer(_authorize_reading)
    for statement in _READ_ONLY_TRANSACTION.get(connection.dialect.name, ()):
        connection.exec_driver_sql(statement)


def canceller(connection: sqlalchemy.Connection) -> Callable[[], object]:
    """A function by which another thread can stop whatever this connection is running."""
    if connection.dialect.name in _MYSQL:
        return _mysql_canceller(connection)

    # Some drivers cancel through the connection, and others, such as ODBC's, through the cursor.
    handles = [_driver_connection(connection)]
    event.listen(connection, "before_cursor_execute", lambda _, cursor, *rest: handles.append(cursor))

    def cancel() -> object:
        names = "cancel_safe", "cancel", "interrupt"
        methods = [getattr(handle, name) for handle in handles for name in names if hasattr(handle, name)]
        return methods[0]() if methods else None

    return cancel


def _mysql_canceller(connection: sqlalchemy.Connection) -> Callable[[], None]:
    """MySQL stops a query only when a second connection asks."""
    number = int(connection.exec_driver_sql("SELECT CONNECTION_ID()").scalar_one())

    def cancel() -> None:
        with connection.engine.connect() as other:
            other.exec_driver_sql(f"KILL QUERY {number}")

    return cancel


def _driver_connection(connection: sqlalchemy.Connection) -> Any:
    return connection.connection.driver_connection


def _sqlite_uri(database: str) -> str:
    """A file's name in the only form in which SQLite takes a mode."""
    if database.startswith("file:"):
        return database
    path = Path(database).absolute().as_posix()
    # `Path.as_uri` would turn a Windows share's server into a host, which SQLite refuses.
    return "file:///" + quote(path.removeprefix("/"), safe="/:")


def _authorize_reading(action: int, subject: str | None, *_: str | None) -> int:
    is_allowed = action in _SQLITE_READS or (action, subject) in _SQLITE_OWN_NEEDS
    return sqlite3.SQLITE_OK if is_allowed else sqlite3.SQLITE_DENY
