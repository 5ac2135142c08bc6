"""A formula, once it has been read: a tree of columns, constants and operations."""

from collections.abc import Iterator
from dataclasses import dataclass

from ..columns.labels import Label


@dataclass(frozen=True)
class Column:
    """A column of the data, or another derived one."""

    name: str


@dataclass(frozen=True)
class Constant:
    """A number, a word or a date. None is a missing value."""

    value: Label | None
    spelling: str | None = None  # of a number, such as 250.10, that may be meant as a code


@dataclass(frozen=True)
class Call:
    """A function or an operator, with its arguments."""

    operation: str
    arguments: tuple["Formula", ...]


Formula = Column | Constant | Call


def parts_of(formula: Formula) -> Iterator[Formula]:
    """A formula and everything in it, each once."""
    unvisited = [formula]
    visited = set()
    while unvisited:
        part = unvisited.pop()
        if id(part) not in visited:
            visited.add(id(part))
            yield part
            unvisited += reversed(part.arguments) if isinstance(part, Call) else ()


def columns_of(formula: Formula) -> list[str]:
    """The names of the columns that a formula reads, each once."""
    return list(dict.fromkeys(part.name for part in parts_of(formula) if isinstance(part, Column)))
