"""Running a query of files."""

import hashlib
import json
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa
from pydantic import Field

from ....estimators.core.errors import DataError, PlanError
from ....estimators.core.options import Options
from ....schemas.data import Data
from ....schemas.run import Input
from ...reading import Extract, Wanted
from ...reading.extract import gathered, interpret, require_known_columns
from ...reading.formats.columnar import read_arrow
from ...reading.wanted import require_within_size_limit
from ...runs.files import temporary_folder
from ...runs.store import release_memory
from ..source import Source, open_source
from .query_check import checked_query
from .tables import Table, carry_labels, patients_left_out

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

_BATCH_ROWS = 2**17
_LARGE_TABLE = 2**26  # bytes
_SETTINGS = {
    "threads": 1,  # with more, the order of the rows and the last digits of a sum would vary from run to run
    "memory_limit": "1GB",  # beyond which it works on disk
    "python_enable_replacements": False,  # or it would read Python's variables as tables
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
}


class Join(Options):
    """Local data files and the query that joins them, which together identify the result in the cache."""

    tables: dict[str, Source]
    sheets: dict[str, str | None]
    query: str
    timeout: float = Field(exclude=True)
    scratch: Path = Field(exclude=True)

    @property
    def input(self) -> Input:
        """What the manifest says of them."""
        tables = {name: source.input for name, source in self.tables.items()}
        hashes = sorted((name, table.sha256, table.catalog_sha256 or "") for name, table in tables.items())
        return Input(
            source="a query of files", sha256=hashlib.sha256(json.dumps(hashes).encode()).hexdigest(), tables=tables
        )

    def without_folders(self, data: Data) -> Data:
        """The plan's `data` as a report shows it."""
        tables = {
            name: table.model_copy(update={"source": self.tables[name].path.name, "catalog": None})
            for name, table in (data.tables or {}).items()
        }
        return data.model_copy(update={"tables": tables})

    def read(self, wanted: Wanted) -> Extract:
        """The wanted columns of the query's result."""
        with _closed_database(self.scratch) as database:
            query = checked_query(self.query, self.tables, database)
            used = [name for name in self.tables if name.lower() in query.tables]
            tables = {name: Table.read(name, self.tables[name], self.sheets[name], query, wanted) for name in used}
            if any(table.columns.nbytes > _LARGE_TABLE for table in tables.values()):
                release_memory()
            for name, table in tables.items():
                database.register(name, table.columns)
            raw = read_arrow(self._run(database), wanted)
        if not any(len(column.values) for column in raw.columns.values()):
            raise DataError(
                "The query gives no rows, or none of the plan's columns. Check its conditions, and that the tables "
                "write their ids alike."
            )
        require_known_columns([*raw.header, *(name for table in tables.values() for name in table.header)], wanted)
        raw.notes += [note for table in tables.values() for note in table.notes]
        raw.notes += carry_labels(raw, query, tables, wanted)
        # A count or a difference may well equal a code that is missing in every column of the files.
        by_name = {name: codes for name, codes in wanted.reading.missing_values.items() if name != "*"}
        extract = interpret(raw, wanted.changed(reading=wanted.reading.model_copy(update={"missing_values": by_name})))
        notes = gathered([*extract.notes, *patients_left_out(extract, tables, wanted.patient)])
        return replace(extract, notes=notes, table_rows={name: len(table.columns) for name, table in tables.items()})

    def _run(self, database: "DuckDBPyConnection") -> pa.Table:
        timer = threading.Timer(self.timeout, database.interrupt)
        timer.start()
        try:
            with _explaining_query_errors(timer):
                reader = database.sql(self.query).to_arrow_reader(_BATCH_ROWS)
                batches, n_rows = [], 0
                for batch in reader:
                    batches.append(batch)
                    require_within_size_limit(n_rows := n_rows + len(batch), batch.num_columns)
                return pa.Table.from_batches(batches, reader.schema)
        finally:
            timer.cancel()


@contextmanager
def open_data(data: Data, scratch: Path | None = None) -> Iterator[Source | Join]:
    """Find and hash the plan's one source, or each of its tables."""
    with ExitStack() as opened:
        if not data.tables:
            yield opened.enter_context(open_source(data, scratch))
            return
        sources = {
            name: opened.enter_context(open_source(Data(source=table.source, catalog=table.catalog), scratch))
            for name, table in data.tables.items()
        }
        folder = opened.enter_context(temporary_folder(scratch))
        sheets = {name: table.sheet for name, table in data.tables.items()}
        yield Join(tables=sources, sheets=sheets, query=data.query or "", timeout=data.timeout, scratch=folder)


@contextmanager
def _closed_database(scratch: Path) -> Iterator["DuckDBPyConnection"]:
    """An empty database in memory that can open no file or address, and whose settings no query can change."""
    import duckdb

    with duckdb.connect(config={**_SETTINGS, "temp_directory": str(scratch)}) as database:
        database.execute("set TimeZone = 'UTC'; set enable_progress_bar = false")
        database.execute("set enable_external_access = false; set lock_configuration = true")
        yield database


@contextmanager
def _explaining_query_errors(timer: threading.Timer) -> Iterator[None]:
    """An error from before the query runs is about its text. One from later may quote a patient's value."""
    import duckdb

    try:
        yield
    except (duckdb.BinderException, duckdb.CatalogException, duckdb.ParserException) as error:
        reason = " ".join(str(error).partition("\n\nLINE")[0].split())
        raise PlanError(f"`data.query` is at fault. {reason}") from None
    except (duckdb.Error, OSError, pa.ArrowException) as error:  # Arrow wraps what is raised between batches
        if timer.finished.is_set() or "interrupt" in str(error)[:40].lower():
            raise DataError("The query took longer than `data.timeout`. Check its joins, or raise that.") from None
        kind = found[0] if (found := re.match(r"[A-Za-z ]+ Error", str(error))) else type(error).__name__
        remedy = "Check it against the data."
        if kind == "Conversion Error":
            remedy = "It compares or converts a value to another type. A labelled column has its codes here."
        elif kind == "Out of Memory Error":
            remedy = "Check that every join has its condition, or aggregate first."
        raise DataError(f"The query failed while it ran ({kind}). {remedy}") from None
