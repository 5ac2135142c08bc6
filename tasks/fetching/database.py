"""Running a query that can only read, within its time, and streaming its rows to disk."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import sqlalchemy
from sqlalchemy.exc import ArgumentError

from ...estimators.core.errors import DataError, PlanError, TransientError
from .causes import Cause
from .dialects import canceller, forbid_writing, reading_engine
from .failures import explaining
from .parts import write_parts
from .statement import reading_statement

_ROWS_PER_FETCH = 5000
_SECONDS_TO_STOP = 5  # a query that outlasts its cancellation by more is left behind
_SECONDS_BETWEEN_CANCELS = 0.5


def run_query(url: str, query: str, folder: Path, timeout: float, origin: str) -> Path:
    """Save a query's rows as Parquet parts in a new folder within `folder`. Errors name `origin`, never the URL."""
    try:
        address = sqlalchemy.make_url(url)
    except (ArgumentError, ValueError):
        raise PlanError(f"Cannot read {origin}. Write it as dialect+driver://USER:PASSWORD@HOST/DATABASE.") from None
    statement = reading_statement(query, address.get_backend_name())
    with explaining(_connection_failures(origin)):
        engine = reading_engine(address)
    parts = folder / "query.parquet"
    parts.mkdir()
    _Query(engine, statement, parts, origin).run_within(timeout)
    return parts


def _connection_failures(origin: str) -> dict[Cause, str]:
    """What to say of an error that comes before the query is sent."""
    cannot_connect = f"Cannot connect to the database at {origin}"
    return {
        Cause.CREDENTIALS: f"The database refused the credentials of {origin}{{kind}}. Check the user and password.",
        Cause.UNAVAILABLE: f"{cannot_connect}{{kind}}. Check the address, and that the server is running.",
        Cause.OTHER: f"{cannot_connect}{{kind}}. Check the driver, the address and the database's name or path.",
    }


def _query_failures(origin: str) -> dict[Cause, str]:
    """What to say of an error that comes once connected."""
    return {
        Cause.UNAVAILABLE: "The connection to the database was lost, or the database is busy{kind}.",
        Cause.DAMAGED: f"Cannot open the database at {origin}: the file is damaged, or is no database{{kind}}.",
        Cause.PERMISSION: f"The user in {origin} may not read what `data.query` asks for{{kind}}. Ask for access.",
        Cause.WRITING: "`data.query` may only read, and the database found that it would write{kind}.",
        Cause.TIME_LIMIT: (
            "The query timed out or was cancelled at the database{kind}, before `data.timeout` was reached. "
            "Ask for fewer rows, or ask the database's administrator for more time."
        ),
        Cause.OTHER: "The query is at fault{kind}. Run `data.query` in the database's own client to see why.",
    }


class _Query:
    """A query on a thread of its own, because a driver may wait for ever on a server that has gone silent."""

    def __init__(self, engine: sqlalchemy.Engine, statement: str, parts: Path, origin: str) -> None:
        self._engine = engine
        self._statement = statement
        self._parts = parts
        self._origin = origin
        self._cancel: Callable[[], object] | None = None  # None until connected
        self._error: BaseException | None = None
        self._stopping = threading.Event()
        self._ended = threading.Event()

    def run_within(self, timeout: float) -> None:
        """Write the parts, or raise the reason why not."""
        threading.Thread(target=self._run, daemon=True).start()
        try:
            in_time = self._wait(timeout)
            connected = self._cancel is not None
        finally:  # also on Ctrl-C
            self._stop()
        if not in_time and not connected:
            raise TransientError(f"Cannot connect to the database at {self._origin}: no answer within `data.timeout`.")
        if not in_time:
            fate = "was cancelled" if self._ended.is_set() else "may still be running in the database"
            raise DataError(
                f"The query timed out after {timeout:g} s, and {fate}. Raise `data.timeout`, or ask for fewer rows."
            )
        if self._error:
            raise self._error

    def _wait(self, timeout: float) -> bool:
        """Whether the query ended in time."""
        deadline = time.monotonic() + timeout
        while (left := deadline - time.monotonic()) > 0:
            if self._ended.wait(min(left, 1)):  # in short waits, as Windows takes no Ctrl-C during one
                return True
        return False

    def _stop(self) -> None:
        self._stopping.set()
        if self._cancel and not self._ended.is_set():
            threading.Thread(target=self._keep_cancelling, daemon=True).start()  # cancelling can hang too
            self._ended.wait(_SECONDS_TO_STOP)

    def _keep_cancelling(self) -> None:
        """More than once, because a request that arrives between two fetches is ignored."""
        for _ in range(round(_SECONDS_TO_STOP / _SECONDS_BETWEEN_CANCELS)):
            self._try_to_cancel()
            if self._ended.wait(_SECONDS_BETWEEN_CANCELS):
                return

    def _try_to_cancel(self) -> None:
        with suppress(Exception):  # the reason for stopping is what the user must hear
            if self._cancel:
                self._cancel()

    def _run(self) -> None:
        try:
            with explaining(_connection_failures(self._origin)), self._engine.connect() as connection:
                self._cancel = canceller(connection)
                forbid_writing(connection)
                with explaining(_query_failures(self._origin)):
                    self._stream(connection)
        except BaseException as error:
            self._error = error
        finally:
            self._ended.set()

    def _stream(self, connection: sqlalchemy.Connection) -> None:
        if self._stopping.is_set():  # the connection came too late
            return
        options = {
            "stream_results": True,
            "max_row_buffer": _ROWS_PER_FETCH,
            "no_parameters": True,  # so that a colon or a per cent sign is only itself
        }
        with connection.exec_driver_sql(self._statement, execution_options=options) as result:
            try:
                write_parts(list(result.keys()), self._until_stopped(result), self._parts)
            except Exception:
                self._try_to_cancel()  # or MySQL's drivers would read every remaining row before they close
                raise

    def _until_stopped(self, result: sqlalchemy.Result[Any]) -> Iterator[Sequence[Any]]:
        for row in result:
            if self._stopping.is_set():
                raise TimeoutError
            yield row
