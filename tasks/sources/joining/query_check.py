"""Refusing a query over files that would read anything else, or would not give the same rows twice."""

import json
from collections.abc import Collection
from typing import TYPE_CHECKING

from ....estimators.core.errors import PlanError, quoted, suggestion
from .query import Query, arguments

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

_MAKE_ROWS = {"unnest", "range", "generate_series"}  # the table functions that read nothing
_RUN_TEXT = {"json_serialize_plan"}
_CLOCK_WORDS = {"current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"}
# Beside those that DuckDB marks as volatile, and those whose names start with current_.
_READ_THE_CLOCK = {
    *("now", "today", "ago", "localtime", "localtimestamp", "transaction_timestamp"),
    *("get_current_time", "get_current_timestamp", "pg_conf_load_time", "pg_postmaster_start_time"),
}


def checked_query(text: str, tables: Collection[str], database: "DuckDBPyConnection") -> Query:
    """A query that reads only these tables, and gives the same rows whenever it is run; or a `PlanError`."""
    ((serialized,),) = database.execute("select json_serialize_sql(?)", [text]).fetchall()
    try:
        parsed = json.loads(serialized)
    except RecursionError:
        raise PlanError("`data.query` nests too deep. Name its parts with WITH.") from None
    if parsed.get("error_type") == "parser":
        raise PlanError(f"`data.query` is not valid SQL: {parsed['error_message']}.")
    if parsed["error"] or len(parsed["statements"]) != 1:
        raise PlanError("`data.query` can only read: give one SELECT statement. A PIVOT must list its values with IN.")
    query = Query(parsed)
    _require_only(tables, query, database)
    _require_repeatable(query, database)
    return query


def _listed(database: "DuckDBPyConnection", query: str) -> set[str]:
    return {name for (name,) in database.execute(query).fetchall()}


def _functions(query: Query) -> set[str]:
    return {node["function_name"].lower() for node in query.nodes if "function_name" in node}


def _require_only(tables: Collection[str], query: Query, database: "DuckDBPyConnection") -> None:
    own_names = {entry["key"].lower() for node in query.nodes for entry in node.get("cte_map", {}).get("map", ())}
    # Outside the part that defines it, such a name would mean one of DuckDB's views.
    own_names -= _listed(database, "select view_name from duckdb_views() where schema_name <> 'information_schema'")
    known = own_names | {name.lower() for name in tables}
    for node in query.of_type("BASE_TABLE"):
        name = ".".join(filter(None, [node.get("catalog_name"), node.get("schema_name"), node["table_name"]]))
        if name.lower() not in known or name != node["table_name"]:
            raise PlanError(
                f"`data.query` reads '{name}', and may read only {quoted(tables, most=20)}."
                f"{suggestion(name, tables) or ' Name each file under `data.tables`.'}"
            )
    called = {node["function"].get("function_name", "").lower() for node in query.of_type("TABLE_FUNCTION")}
    called |= (_functions(query) & _RUN_TEXT) | {"describe" for _ in query.of_type("SHOW_REF")}
    if others := called - _MAKE_ROWS:
        raise PlanError(f"`data.query` calls '{min(others)}', and may read only the files under `data.tables`.")


def _require_repeatable(query: Query, database: "DuckDBPyConnection") -> None:
    """The cache and the audit trail know a result by its tables and its query alone."""
    volatile = _listed(database, "select function_name from duckdb_functions() where stability = 'VOLATILE'")
    varying = (volatile - {"error"}) | _READ_THE_CLOCK
    used = {name for name in _functions(query) if name in varying or name.startswith("current_")}
    used |= query.columns & _CLOCK_WORDS
    used |= {"sample" for node in query.nodes if node.get("sample") and node["sample"].get("seed", -1) < 0}
    used |= {"age" for node in query.nodes if node.get("function_name") == "age" and len(arguments(node)) == 1}
    if used:
        raise PlanError(
            f"`data.query` uses {quoted(sorted(used))}, so the same files would not give the same result twice. "
            "Write a fixed date, or give a sample its seed."
        )
