"""What a query over files reads and computes, from DuckDB's own parse of it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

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
        """Every part of it."""
        return list(_nodes(self.tree))

    def of_type(self, kind: str) -> list[Node]:
        """The parts of one of DuckDB's types."""
        return [node for node in self.nodes if node.get("type") == kind]

    @property
    def tables(self) -> set[str]:
        """The names of the tables that it reads."""
        return {node["table_name"].lower() for node in self.of_type("BASE_TABLE")}

    @property
    def stacked_tables(self) -> set[str]:
        """Those of them whose rows it stacks, as UNION does, matching their columns by position."""
        return {name for node in self.of_type("SET_OPERATION_NODE") for name in Query(node).tables}

    @property
    def columns(self) -> set[str]:
        """The names of the columns that it mentions."""
        return self.keys | _columns_in([self.tree])

    @property
    def keys(self) -> set[str]:
        """The columns on which it joins."""
        joins = self.of_type("JOIN")
        return {name.lower() for node in joins for name in node.get("using_columns", ())} | _columns_in(
            node.get("condition") for node in joins
        )

    @property
    def reads_unnamed_columns(self) -> bool:
        """Whether its result may depend on columns that it does not mention."""
        is_natural = any(node.get("ref_type") == "NATURAL" for node in self.of_type("JOIN"))
        by_position = self._renames_by_position or self.of_type("POSITIONAL_REFERENCE")
        takes_all = self.of_type("STAR") or self.of_type("PIVOT") or self.columns & self.tables
        return bool(is_natural or by_position or takes_all)

    @property
    def compared_with(self) -> dict[str, list[str]]:
        """The words that it looks for in each column."""
        words: dict[str, list[str]] = {}
        for node in (node for node in self.nodes if str(node.get("type")).startswith("COMPARE_")):
            sides = node.get("children") or [node.get("left", {}), node.get("right", {})]
            found = [side["literal"]["text"] for side in sides if side.get("literal", {}).get("kind") == "STRING"]
            for name in _bare_columns(sides) if found else ():
                words.setdefault(name, []).extend(found)
        return words

    @property
    def ranked_columns(self) -> set[str]:
        """The columns by whose order it picks a value or a row."""
        ranked = []
        for node in self.nodes:
            name = node.get("function_name")
            ranked += arguments(node) if name in _PICK_BY_ORDER else []
            ranked += arguments(node)[1:2] if name in _PICK_BY_ANOTHER else []
            if name:
                orders = [*node.get("orders", ()), *node.get("order_bys", {}).get("orders", ())]
                ranked += [order["expression"] for order in orders]
        origins = [self.origins(name, through_casts=False) for name in _bare_columns(ranked)]
        return {column for each in origins if each.is_copy for column in each.columns}

    def origins(self, name: str, through_casts: bool = True) -> Origins:
        """The columns that one of its result may come from. Names are followed wherever they are defined."""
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
        """Each name that it gives to an expression, with that expression."""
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


def arguments(call: Node) -> list[Node]:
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
        parts = arguments(expression)[:1] if expression.get("function_name") in _PICK_A_ROW else []
    copied = [_copied(part, through_casts) for part in parts]
    return None if not copied or None in copied else set().union(*filter(None, copied))
