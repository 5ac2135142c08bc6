"""Which texts count as one statement that only reads."""

import pytest

from blipflow.estimators import PlanError
from blipflow.tasks.fetching.statement import reading_statement

DIALECTS = "sqlite", "postgresql", "mysql", "mariadb", "oracle", "mssql", "another"


@pytest.mark.parametrize(
    "query",
    [
        "select * from visits",
        "(select 1) union all (select 2)",
        "-- don't drop it; really\nSELECT /* delete; */ 1",
        "select 'it''s; delete from visits', \"drop; into\" from visits",
        "select updated_at, deleted, into_icu, t.update, replace(a, 'x', 'y'), count(*) as n from t",
        "with recursive a (n) as (select 1), replace as (select 2) select replace(n, 1, 2) from a",
        "select substring(a from 1 for 2), case when a then 1 else 0 end from t order by 1",
    ],
)
def test_a_reading_query_passes_in_every_dialect_and_loses_its_semicolon(query):
    for dialect in DIALECTS:
        assert reading_statement(query, dialect) == reading_statement(f";{query}; -- end\n", dialect) == query


@pytest.mark.parametrize(
    ("query", "fault"),
    [
        ("-- nothing\n;", "is empty"),
        ("DROP TABLE visits", "does not start with SELECT"),
        ("/* select */ delete from visits returning *", "does not start with SELECT"),
        ("pragma journal_mode = wal", "does not start with SELECT"),
        ("explain analyze delete from visits", "does not start with SELECT"),
        ("select 1; commit; drop table visits", "more than one statement"),
        ("select ';'; select 2", "more than one statement"),
        ("with old as (select 1) delete from visits", "has DELETE"),
        ("with old as (select 1) insert visits select * from old", "has INSERT"),
        ("with gone as (delete from visits returning *) select * from gone", "has DELETE"),
        ("with a as materialized (with b as (select 1) update t set x = 1) select 1", "has UPDATE"),
        ("select * from old table (delete from visits)", "has DELETE"),
        ("select t.* into copy from visits t", "has INTO"),
        ("select * from (select * from visits for update) v", "locks the rows"),
    ],
)
def test_anything_else_is_refused_in_every_dialect(query, fault):
    for dialect in DIALECTS:
        with pytest.raises(PlanError, match=f"`data.query` must be one statement that only reads, but it.* {fault}"):
            reading_statement(query, dialect)


@pytest.mark.parametrize(
    ("dialect", "query"),
    [
        ("postgresql", r"select $$;$$, $a$ $$; $a$, E'\'; ', '\', ';' /* /* */ ; */"),
        ("postgresql", "select update, delete, 1 as into from t"),
        ("mysql", r"select `a;b`, insert(a, 1, 2, 'x'), truncate(a, 1), 'O\'Neill'"),
        ("mysql", "select 1 # it's; so"),
        ("oracle", "select q'[it's; so]', q'!it's; so!' from dual"),
        ("sqlite", "select [a; b], `into` from t"),
        ("mssql", "select [drop]]; x] from a inner merge join b on 1 = 1 union select 2 option (use hint('x'))"),
    ],
)
def test_a_dialects_own_quotes_and_names_are_understood(dialect, query):
    assert reading_statement(query, dialect) == query


@pytest.mark.parametrize(
    ("dialect", "query"),
    [
        ("postgresql", r"select '\'; drop table t --'"),
        ("postgresql", "select a$b$; drop table t --$b$"),
        ("postgresql", "select 1 --\r; drop table t"),
        ("sqlite", "select 1 /* /* */; drop table t -- */"),
        ("mysql", r"select '\''; drop table t -- '"),
        ("mysql", r"select '\'; drop table t -- '"),
        ("mysql", "select 1--1; drop table t"),
        ("mysql", "select 1 /*! into outfile 'a' */"),
        ("mssql", "select 1 drop table t"),
        ("mssql", "select 1 exec('drop table t')"),
        ("mssql", "select 1 select 2"),
    ],
)
def test_a_dialects_own_ways_to_a_second_statement_are_refused(dialect, query):
    with pytest.raises(PlanError, match="only reads"):
        reading_statement(query, dialect)
