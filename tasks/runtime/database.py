"""Finding at once that Prefect's database is damaged or locked. Prefect would try it again for over a minute."""

import sqlite3
import time
from contextlib import closing
from pathlib import Path

_LOCK_SECONDS = 10  # Prefect's own writes take milliseconds
_CHECK_SECONDS = 2  # a database too large to check in this time is given the benefit of the doubt


def database_file() -> Path | None:
    """The SQLite file that Prefect's settings name, if they name one."""
    from prefect.settings import get_current_settings

    url = get_current_settings().server.database.connection_url
    dialect, _, path = url.get_secret_value().partition(":///") if url else ("", "", "")
    return Path(path) if dialect.startswith("sqlite") else None


def check_database() -> None:
    """Raise SQLite's own error if that file cannot be written to, or is not sound."""
    path = database_file()
    if not path or not path.is_file():
        return
    with closing(sqlite3.connect(path, timeout=_LOCK_SECONDS, isolation_level=None)) as database:
        database.executescript("begin immediate; rollback")
        deadline = time.monotonic() + _CHECK_SECONDS
        database.set_progress_handler(lambda: time.monotonic() > deadline, 1000)
        try:
            (verdict,) = database.execute("pragma quick_check(1)").fetchone()
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_INTERRUPT:
                return
            raise
    if verdict != "ok":
        raise sqlite3.DatabaseError("database disk image is malformed")
