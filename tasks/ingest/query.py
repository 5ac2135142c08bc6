"""What a query over files reads and computes, from DuckDB's own parse of it.

A query is refused if it would read anything but its tables, or would not give the same rows twice.
"""

import json
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from ...estimators.core.errors import PlanError, quoted, suggestion

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

Node = dict[str, Any]

_PICK_BY_ORDER = {"min", "max", "median", "greatest", "least", "quantile", "quantile_disc"}
_PICK_BY_ANOTHER = {"arg_min", "arg_max", "min_by", "max_by"}  # by their second argument
_PICK_A_ROW = {"min", "max", "first", "last", "any_value", "mode", "first_value", "last_value", *_PICK_BY_ANOTHER}


class Origins(NamedTuple):
    """Where a column of the result may come from."""

    columns: set[str]
    is_copy: bool  # whether it surely has their very values


@dataclass(frozen=True)
class Query:
    """One SELECT statement. All names are in lower case, as SQL ignores case."""

    tree: Node

    @cached_property
    def nodes(self) -> list[Node]:
        """Every part of the statement."""
        return list(_nodes(self.tree))

    def of_type(self, kind: str) -> list[Node]:
        """The parts of one of DuckDB's types."""
        return [node for node in self.nodes if node.get("type") == kind]

    @property
    def tables(self) -> set[str]:
        """The names of the tables that the query reads."""
        return {node["table_name"].lower() for node in self.of_type("BASE_TABLE")}

    @property
    def stacked_tables(self) -> set[str]:
        """The tables whose rows the query stacks, as UNION does, matching their columns by position."""
        return {name for node in self.of_type("SET_OPERATION_NODE") for name in Query(node).tables}

    @property
    def columns(self) -> set[str]:
        """The names of the columns that the query mentions."""
        return self.keys | _columns_in([self.tree])

    @property
    def keys(self) -> set[str]:
        """The columns on which the query joins."""
        joins = self.of_type("JOIN")
        return {name.lower() for node in joins for name in node.get("using_columns", ())} | _columns_in(
            node.get("condition") for node in joins
        )

    @property
    def reads_unnamed_columns(self) -> bool:
        """Whether the result may depend on columns that the query does not mention."""
        is_natural = any(node.get("ref_type") == "NATURAL" for node in self.of_type("JOIN"))
        by_position = self._renames_by_position or self.of_type("POSITIONAL_REFERENCE")
        takes_all = self.of_type("STAR") or self.of_type("PIVOT") or self.columns & self.tables
        return bool(is_natural or by_position or takes_all)

    @property
    def compared_with(self) -> dict[str, list[str]]:
        """The words that the query looks for in each column."""
        words: dict[str, list[str]] = {}
        for node in (node for node in self.nodes if str(node.get("type")).startswith("COMPARE_")):
            sides = node.get("children") or [node.get("left", {}), node.get("right", {})]
            found = [side["literal"]["text"] for side in sides if side.get("literal", {}).get("kind") == "STRING"]
            for name in _bare_columns(sides) if found else ():
                words.setdefault(name, []).extend(found)
        return words

    @property
    def ranked_columns(self) -> set[str]:
        """The columns by whose order the query picks a value or a row."""
        ranked = []
        for node in self.nodes:
            name = node.get("function_name")
            ranked += _arguments(node) if name in _PICK_BY_ORDER else []
            ranked += _arguments(node)[1:2] if name in _PICK_BY_ANOTHER else []
            if name:
                orders = [*node.get("orders", ()), *node.get("order_bys", {}).get("orders", ())]
                ranked += [order["expression"] for order in orders]
        origins = [self.origins(name, through_casts=False) for name in _bare_columns(ranked)]
        return {column for each in origins if each.is_copy for column in each.columns}

    def origins(self, name: str, through_casts: bool = True) -> Origins:
        """The columns that one of the result may come from. Names are followed wherever they are defined."""
        columns, unvisited, is_copy = set(), {name.lower()}, not self._renames_by_position
        while unvisited:
            columns.add(column := unvisited.pop())
            for expression in (expression for alias, expression in self._definitions if alias.lower() == column):
                copied = _copied(expression, through_casts)
                is_copy &= copied is not None
                unvisited |= (_columns_in([expression]) if copied is None else copied) - columns
        return Origins(columns, is_copy)

    def tables_meant_by(self, column: str) -> set[str]:
        """The tables that a column's name may refer to: all, unless every mention of it says which."""
        by_alias = {(node.get("alias") or node["table_name"]).lower(): node for node in self.of_type("BASE_TABLE")}
        paths = [[part.lower() for part in node["column_names"]] for node in self.of_type("COLUMN_REF")]
        qualifiers = {path[-2] if len(path) > 1 else "" for path in paths if path[-1] == column}
        qualifiers |= {node.get("relation_name", "").lower() for node in self.of_type("STAR")}
        meant = {by_alias[each]["table_name"].lower() for each in qualifiers if each in by_alias}
        return meant if meant and qualifiers <= set(by_alias) else self.tables

    @property
    def _renames_by_position(self) -> bool:
        return any(node.get("column_name_alias") or node.get("aliases") for node in self.nodes)

    @cached_property
    def _definitions(self) -> list[tuple[str, Node]]:
        """Each name that the query gives to an expression, with that expression."""
        definitions = [(node["alias"], node) for node in self.nodes if node.get("alias") and "class" in node]
        for node in self.of_type("STAR"):
            definitions += [(entry["key"], entry["value"]) for entry in node.get("replace_list", ())]
            for entry in node.get("rename_list", ()):
                definitions.append((entry["value"], {"type": "COLUMN_REF", "column_names": [entry["key"]["column"]]}))
        return definitions


def _nodes(tree: Any) -> Iterator[Node]:
    unvisited = [tree]
    while unvisited:
        item = unvisited.pop()
        if isinstance(item, dict):
            yield item
            unvisited += item.values()
        elif isinstance(item, list):
            unvisited += item


def _bare_columns(nodes: Iterable[Node]) -> set[str]:
    return {node["column_names"][-1].lower() for node in nodes if node.get("type") == "COLUMN_REF"}


def _columns_in(trees: Iterable[Any]) -> set[str]:
    return _bare_columns(_nodes(list(trees)))


def _arguments(call: Node) -> list[Node]:
    """A function's arguments."""
    return [argument["expression"] for argument in call.get("arguments", ())]


def _copied(expression: Node, through_casts: bool) -> set[str] | None:
    """The columns of which an expression only picks a value; None if it computes one."""
    kind = expression.get("type")
    if kind in ("COLUMN_REF", "VALUE_CONSTANT"):
        return _bare_columns([expression])
    if kind == "OPERATOR_CAST" and through_casts:
        parts = [expression["child"]]
    elif kind == "OPERATOR_COALESCE":
        parts = expression["children"]
    else:
        parts = _arguments(expression)[:1] if expression.get("function_name") in _PICK_A_ROW else []
    copied = [_copied(part, through_casts) for part in parts]
    return None if not copied or None in copied else set().union(*filter(None, copied))


# What is refused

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
    used |= {"age" for node in query.nodes if node.get("function_name") == "age" and len(_arguments(node)) == 1}
    if used:
        raise PlanError(
            f"`data.query` uses {quoted(sorted(used))}, so the same files would not give the same result twice. "
            "Write a fixed date, or give a sample its seed."
        )
