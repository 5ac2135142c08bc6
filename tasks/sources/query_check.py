"""What a query over files reads and computes, from DuckDB's own parse of it."""

import json
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from ...estimators.core.errors import PlanError, quoted, suggestion

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

_MAKE_ROWS = {"unnest", "range", "generate_series"}  # the table functions that read nothing
# Beside those that DuckDB marks as volatile, and those whose names start with current_.
_READ_THE_CLOCK = {
    *("now", "today", "ago", "localtime", "localtimestamp", "transaction_timestamp"),
    *("get_current_time", "get_current_timestamp", "pg_conf_load_time", "pg_postmaster_start_time"),
}
_CLOCK_WORDS = {"current_date", "current_time", "current_timestamp", "localtime", "localtimestamp"}
_RUNS_TEXT = {"json_serialize_plan"}

Node = dict[str, Any]


@dataclass(frozen=True)
class Query:
    """One SELECT statement. All names are in lower case, as SQL ignores case."""

    nodes: tuple[Node, ...]

    @classmethod
    def checked(cls, text: str, tables: Collection[str], database: "DuckDBPyConnection") -> Self:
        """A query that reads only these tables, and gives the same rows whenever it is run; or a `PlanError`."""
        ((serialized,),) = database.execute("select json_serialize_sql(?)", [text]).fetchall()
        try:
            parsed = json.loads(serialized)
        except RecursionError:
            raise PlanError("`data.query` nests too deep. Name its parts with WITH.") from None
        if parsed.get("error_type") == "parser":
            raise PlanError(f"`data.query` is not valid SQL: {parsed['error_message']}.")
        if parsed["error"] or len(parsed["statements"]) != 1:
            raise PlanError(
                "`data.query` can only read: give one SELECT statement. A PIVOT must list its values with IN."
            )
        query = cls(tuple(_nodes(parsed)))
        query._require_only(tables)
        query._require_repeatable(database)
        return query

    def _of(self, kind: str) -> list[Node]:
        return [node for node in self.nodes if node.get("type") == kind]

    def _require_only(self, tables: Collection[str]) -> None:
        named_parts = [entry["key"] for node in self.nodes for entry in node.get("cte_map", {}).get("map", ())]
        known = {name.lower() for name in (*tables, *named_parts)}
        for node in self._of("BASE_TABLE"):
            name = ".".join(filter(None, [node.get("catalog_name"), node.get("schema_name"), node["table_name"]]))
            if name.lower() not in known or name != node["table_name"]:
                raise PlanError(
                    f"`data.query` reads '{name}', and may read only {quoted(tables, most=20)}."
                    f"{suggestion(name, tables) or ' Name each file under `data.tables`.'}"
                )
        functions = [node["function"].get("function_name", "").lower() for node in self._of("TABLE_FUNCTION")]
        others = [name for name in functions if name not in _MAKE_ROWS] + ["describe"] * len(self._of("SHOW_REF"))
        if others := others or sorted(self._functions & _RUNS_TEXT):
            raise PlanError(f"`data.query` calls '{others[0]}', and may read only the files under `data.tables`.")

    @property
    def _functions(self) -> set[str]:
        return {node["function_name"].lower() for node in self.nodes if "function_name" in node}

    def _require_repeatable(self, database: "DuckDBPyConnection") -> None:
        """The cache and the audit trail know a result by its tables and its query alone."""
        listing = database.execute("select function_name from duckdb_functions() where stability = 'VOLATILE'")
        varying = {name for (name,) in listing.fetchall()} - {"error"} | _READ_THE_CLOCK
        used = {name for name in self._functions if name in varying or name.startswith("current_")}
        used |= self.columns & _CLOCK_WORDS
        used |= {"sample" for node in self.nodes if node.get("sample") and node["sample"].get("seed", -1) < 0}
        used |= {"age" for node in self.nodes if node.get("function_name") == "age" and len(_arguments(node)) == 1}
        if used:
            raise PlanError(
                f"`data.query` uses {quoted(sorted(used))}, so the same files would not give the same result twice. "
                "Write a fixed date, or give a sample its seed."
            )

    @property
    def tables(self) -> set[str]:
        """The names of the tables that it reads."""
        return {node["table_name"].lower() for node in self._of("BASE_TABLE")}

    @property
    def columns(self) -> set[str]:
        """The names of the columns that it mentions."""
        joined_on = {name.lower() for node in self._of("JOIN") for name in node.get("using_columns", ())}
        return joined_on | _columns_in(self.nodes)

    @property
    def reads_unnamed_columns(self) -> bool:
        """Whether its result may depend on columns that it does not mention."""
        is_natural = any(node.get("ref_type") == "NATURAL" for node in self._of("JOIN"))
        by_position = any(node.get("column_name_alias") for node in self.nodes) or self._of("POSITIONAL_REFERENCE")
        return bool(self._of("STAR") or self._of("PIVOT") or is_natural or by_position or self.columns & self.tables)

    def origins(self, name: str) -> tuple[set[str], bool]:
        """The columns that one of its result may come from, and whether it surely has their very values."""
        definitions = list(self._definitions())
        origins, unvisited, is_copy = set(), {name.lower()}, not self._renames_by_position
        while unvisited:
            origins.add(column := unvisited.pop())
            for expression in (expression for alias, expression in definitions if alias.lower() == column):
                is_copy &= _picks_a_value(expression)
                unvisited |= _columns_in(_nodes(expression)) - origins
        return origins, is_copy

    @property
    def _renames_by_position(self) -> bool:
        return any(node.get("column_name_alias") or node.get("aliases") for node in self.nodes)

    def _definitions(self) -> Iterator[tuple[str, Node]]:
        """Each name that it gives to an expression, with that expression."""
        for node in self.nodes:
            if node.get("alias") and "class" in node:
                yield node["alias"], node
            yield from ((entry["key"], entry["value"]) for entry in node.get("replace_list", ()))
            for entry in node.get("rename_list", ()):
                yield entry["value"], {"type": "COLUMN_REF", "column_names": [entry["key"]["column"]]}


def _nodes(tree: Any) -> Iterator[Node]:
    unvisited = [tree]
    while unvisited:
        item = unvisited.pop()
        if isinstance(item, dict):
            yield item
            unvisited += item.values()
        elif isinstance(item, list):
            unvisited += item


def _columns_in(nodes: Iterator[Node] | tuple[Node, ...]) -> set[str]:
    return {node["column_names"][-1].lower() for node in nodes if node.get("type") == "COLUMN_REF"}


def _arguments(call: Node) -> list[Node]:
    return [argument["expression"] for argument in call.get("arguments", ())]


_PICK_A_ROW = {"min", "max", "first", "last", "any_value", "mode", "arg_min", "arg_max", "min_by", "max_by"}


def _picks_a_value(expression: Node) -> bool:
    """Whether an expression is a column, or its value in one row of a group."""
    if expression.get("function_name") in _PICK_A_ROW and _arguments(expression):
        return _picks_a_value(_arguments(expression)[0])
    return expression.get("type") == "COLUMN_REF"
