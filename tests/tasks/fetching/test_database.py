"""Queries only read, keep to their time, and fail with their true cause."""

import socket
import sqlite3
import threading
from contextlib import closing
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from tempfile import mkdtemp

import pyarrow.parquet as pq
import pytest
import sqlalchemy

from blipflow.estimators import BlipflowError, DataError, PlanError
from blipflow.estimators.core.errors import TransientError
from blipflow.schemas.data import Connection
from blipflow.tasks.fetching import database, parts
from blipflow.tasks.fetching.remote import fetch_connection
from blipflow.tasks.reading import wanted

ENDLESS = "with recursive n (k) as (select 1 union all select k + 1 from n) select {} from n"


@pytest.fixture
def fetch(tmp_path_factory, monkeypatch):
    scratch = tmp_path_factory.mktemp("scratch")

    def fetch(url, query, timeout=60):
        monkeypatch.setenv("REGISTRY", url)
        return fetch_connection(Connection(env="REGISTRY"), query, Path(mkdtemp(dir=scratch)), timeout)[0]

    return fetch


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "a registry #1.db"
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript("create table visits (id, note); insert into visits values (1, '5%:a'), (2, null)")
    return path


@pytest.fixture
def sqlite(file):
    return f"sqlite:///{file}"


def first_part(folder):
    return pq.ParquetFile(folder / "part-00000.parquet").read()


def failure(fetch, *arguments):
    """The error's class and message, which must hold no secret."""
    with pytest.raises(BlipflowError) as caught:
        fetch(*arguments)
    assert "MARKER" not in str(caught.value)
    return type(caught.value), str(caught.value)


def test_a_join_keeps_its_repeated_names_and_gives_the_same_bytes_twice(fetch, sqlite):
    query = "select * from visits a join visits b on a.id = b.id where a.note like '5%:a';"
    first, second = fetch(sqlite, query), fetch(sqlite, query)
    assert first_part(first).column_names == ["id", "note", "id", "note"]
    assert first_part(first).column(3).to_pylist() == ["5%:a"]
    assert [path.read_bytes() for path in first.iterdir()] == [path.read_bytes() for path in second.iterdir()]


def test_sqlite_may_use_its_table_functions_and_its_own_kind_of_url(fetch, sqlite, file):
    assert first_part(fetch(sqlite, "select value from json_each('[7]')"))["value"].to_pylist() == [7]
    file.rename(plain := file.with_name("plain.db"))
    assert len(first_part(fetch(f"sqlite:///file:{plain}?uri=true&mode=rwc", "select * from visits"))) == 2


@pytest.mark.parametrize("checks_text", [True, False])
@pytest.mark.parametrize(
    "query",
    ["drop table visits", "with a as (select 1) delete from visits", "attach 'new.db' as a", "vacuum into 'new.db'"],
)
def test_sqlite_is_never_changed(fetch, sqlite, file, monkeypatch, query, checks_text):
    monkeypatch.chdir(file.parent)
    if not checks_text:
        monkeypatch.setattr(database, "reading_statement", lambda query, dialect: query)
    before = file.read_bytes()
    with pytest.raises(PlanError, match="only read"):
        fetch(sqlite, query)
    assert {path: path.read_bytes() for path in file.parent.iterdir()} == {file: before}


@pytest.mark.parametrize("url", ["sqlite:///MARKER.db", "sqlite:///file:MARKER.db?uri=true"])
def test_a_mistyped_path_creates_no_database(fetch, tmp_path, monkeypatch, url):
    monkeypatch.chdir(tmp_path)
    kind, message = failure(fetch, url, "select 1")
    assert (kind, message.startswith("Cannot connect"), list(tmp_path.iterdir())) == (DataError, True, [])


def test_failures_are_named(fetch, sqlite, file):
    assert failure(fetch, sqlite, "select timeout_MARKER from visits")[1].startswith("The query is at fault")
    assert "Write it as dialect+driver://" in failure(fetch, "MARKER", "select 1")[1]
    file.write_text("id,note\n" * 100)
    assert "is no database" in failure(fetch, sqlite, "select * from visits")[1]


def test_rows_are_counted_as_they_come(fetch, sqlite, monkeypatch):
    monkeypatch.setattr(parts, "CELLS_PER_PART", 100)
    monkeypatch.setattr(wanted, "MOST_CELLS", 250)
    assert "limit of 250 cells" in failure(fetch, sqlite, ENDLESS.format("k"))[1]


@pytest.mark.parametrize("columns", ["k", "max(k)"])
def test_a_query_over_its_time_is_stopped_and_not_tried_again(fetch, sqlite, columns):
    before = set(threading.enumerate())
    kind, message = failure(fetch, sqlite, ENDLESS.format(columns), 1)  # which includes the time to connect
    assert kind is DataError
    assert "was cancelled. Raise `data.timeout`" in message
    for thread in set(threading.enumerate()) - before:
        thread.join(5)
        assert not thread.is_alive()


def test_a_server_that_never_answers_is_given_up(fetch):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"postgresql+psycopg://me:MARKER@127.0.0.1:{silent.getsockname()[1]}/a"
        kind, message = failure(fetch, url, "select 1", 0.1)
    assert (kind, message.startswith("Cannot connect")) == (TransientError, True)


@pytest.fixture(scope="module")
def administrator(postgres):
    engine = sqlalchemy.create_engine(postgres, poolclass=sqlalchemy.NullPool, isolation_level="AUTOCOMMIT")
    with engine.connect() as connection:
        connection.exec_driver_sql(
            "create table visits as select 1 as id; create role guest login password 'PASSWORD-MARKER';"
            "create function tidy() returns int language sql as 'delete from visits returning id'"
        )
        yield connection


def test_postgresql_keeps_its_values_exact(fetch, postgres):
    values = {
        "9007199254740993::numeric": Decimal(2**53 + 1),
        "9007199254740993": 2**53 + 1,
        "date '2020-02-29'": date(2020, 2, 29),
        "timestamptz '2020-06-01 12:00:00.000001+02'": datetime(2020, 6, 1, 10, 0, 0, 1, UTC),
        "interval '36 hours'": timedelta(hours=36),
        r"'%s :a \:'": r"%s :a \:",
    }
    table = first_part(fetch(postgres, f"select {', '.join(values)} -- all"))
    assert [column[0].as_py() for column in table.columns] == list(values.values())


def test_postgresql_streams(fetch, postgres, monkeypatch):
    monkeypatch.setattr(parts, "CELLS_PER_PART", 100)
    monkeypatch.setattr(wanted, "MOST_CELLS", 250)
    assert "limit of 250 cells" in failure(fetch, postgres, ENDLESS.format("k"), 5)[1]


def test_postgresql_cancels_a_query_over_its_time(fetch, postgres, administrator):
    kind, message = failure(fetch, postgres, "select pg_sleep(60)", 2)  # which includes the time to connect
    assert (kind, "Raise `data.timeout`" in message) == (DataError, True)
    assert not administrator.exec_driver_sql("select 1 from pg_stat_activity where wait_event = 'PgSleep'").all()


@pytest.mark.parametrize(
    ("edit", "query", "error", "words"),
    [
        (("PASSWORD-", "WRONG-"), "select 1", DataError, "refused the credentials"),
        (("/postgres", "/MARKER"), "select 1", DataError, "Cannot connect"),
        (("analyst", "guest"), "select * from visits", DataError, "may not read"),
        (("/postgres", "/postgres?options=-cstatement_timeout=200"), "select pg_sleep(9)", DataError, "timed out"),
        (("", ""), "select 'connection refused MARKER'::int", DataError, "The query is at fault"),
        (("", ""), "select tidy()", PlanError, "may only read"),
        (("", ""), "select pg_terminate_backend(pg_backend_pid())", TransientError, "was lost"),
    ],
)
def test_postgresql_failures_are_named(fetch, postgres, administrator, edit, query, error, words):
    kind, message = failure(fetch, postgres.replace(*edit), query)
    assert kind is error
    assert words in message
    assert administrator.exec_driver_sql("select * from visits").all() == [(1,)]
