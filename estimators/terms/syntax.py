"""The syntax that terms and formulas share. Python's parser gives it a structure, and nothing is ever run."""

import ast
import math
import re
from collections.abc import Mapping

from ..columns import labels
from ..columns.labels import Label

ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}

_TOKEN = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*')|`(?P<quoted>[^`]+)`|(?P<date>\d{4}-\d\d-\d\d)"""
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))|(?P<name>\w[\w.]*)"
    r"|(?P<sign>[<>!=]=|\*\*|&&?|\|\|?|[-+*/^<>=(),:\[\]{}])|(?P<other>\S)"
)


def parse(text: str, in_python: Mapping[str, str], constants: Mapping[str, Label | None]) -> ast.expr:
    """The tree of an expression. Raises `SyntaxError` if it has none.

    `in_python` translates a grammar's own signs and keywords, and `constants` are its words for values. In the tree,
    a `Name` is a column or a function, and a `Constant` is a number, text or a date. A number's `kind` is its spelling.
    """
    names: dict[str, str] = {}
    values: list[tuple[Label | None, str | None]] = []

    def translated(token: re.Match[str]) -> str:
        """A name may be Python's keyword or hold any character, so Python sees only signs and placeholders."""
        word = (token["sign"] or token["name"] or "").casefold()
        if token["other"]:
            raise SyntaxError
        if token["sign"] or word in in_python:
            return in_python.get(word, word)
        if token["quoted"] or (token["name"] and word not in constants):
            names[placeholder := f"name{len(names)}"] = token["quoted"] or token["name"]
            return placeholder
        if token["number"]:
            values.append((_number(token["number"]), token["number"]))
        else:
            values.append((constants[word] if token["name"] else token["date"] or token["text"][1:-1], None))
        return str(len(values) - 1)

    try:
        tree = ast.parse(" ".join(map(translated, _TOKEN.finditer(text))), mode="eval").body
    except (RecursionError, MemoryError):  # Python's parser raises these for deep nesting
        raise SyntaxError from None
    for node in ast.walk(tree):
        match node:
            case ast.Name(placeholder):
                node.id = names[placeholder]
            case ast.keyword(str(placeholder)):
                node.arg = names[placeholder]
            case ast.Constant(int(position)):
                node.value, node.kind = values[position]
    return tree


def _number(spelling: str) -> Label:
    """A number; or its spelling, if it must be a code."""
    number = float(spelling)
    if labels.is_padded(spelling) or (spelling.isdigit() and number >= labels.EXACT_BELOW):
        return spelling
    if not math.isfinite(number):
        raise SyntaxError
    return labels.plain(number)
