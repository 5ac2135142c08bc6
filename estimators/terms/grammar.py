"""The grammar of terms. Python's parser reads the text; only the forms below are accepted, and none is run.

A formula library would evaluate terms as Python, read `age^2` as `age`, and need pickle to store a rule.
"""

import ast
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Floats
from ..core.errors import PlanError, suggestion
from ..core.labels import Label

# A number, ["column", name], or [operation, operand, ...]: plain JSON, so that a rule can be stored.
Expression = Any

_FUNCTIONS: dict[str, Callable[..., Any]] = {"log": np.log, "sqrt": np.sqrt, "exp": np.exp}
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
_SYMBOLS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}
_TOKEN = re.compile(
    r"""(?P<keep>"[^"]*"|'[^']*'|\d[\d.]*(?:[eE][+-]?\d+)?|\w+\s*\()"""
    r"|`(?P<quoted>[^`]+)`|(?P<name>\w[\w.]*)|(?P<sign>[:^])"
)
_LONGEST = 300
_MOST_FACTORS = 5
_FORMS = (
    "A term is a column, a:b, a*b, x^2, log(x), sqrt(x), exp(x), I(a / b), spline(x), C(x) or lag(x); "
    "inside a longer term, put an unusual column name in backticks."
)


@dataclass(frozen=True)
class Lag:
    """A column's value some visits earlier. To the rest of a term it is a column called `name`."""

    source: str
    visits: int = 1
    first: Label | None = None  # its value before the first visit; without one, those rows are left out

    @property
    def name(self) -> str:
        return f"lag({self.source})" if self.visits == 1 else f"lag({self.source}, {self.visits})"


@dataclass(frozen=True)
class Factor:
    expression: Expression
    as_category: bool = False
    reference: Label | None = None
    spline_columns: int = 0

    @property
    def column(self) -> str | None:
        """The column's name, if the factor is a column as it stands."""
        return self.expression[1] if self.expression[0] == "column" and not self.spline_columns else None


@dataclass(frozen=True)
class Term:
    text: str
    products: tuple[tuple[Factor, ...], ...]  # a*b is three products: a, b and a:b
    lags: tuple[Lag, ...] = ()

    @property
    def factors(self) -> list[Factor]:
        return [factor for product in self.products for factor in product]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for f in self.factors for name in columns_in(f.expression)))


def parse_term(text: str, columns: Collection[str]) -> Term:
    """Read a term. A column's exact name always means that column, whatever characters it holds."""
    if text in columns:
        return Term(text, ((Factor(["column", text]),),))
    try:
        if len(text) > _LONGEST:
            raise SyntaxError
        parser = _Parser()
        return Term(text, tuple(parser.parse(text)), tuple(parser.lags))
    except (SyntaxError, ValueError, OverflowError):
        hint = suggestion(text, columns) or f" {_FORMS}"
        raise PlanError(f"'{text[:_LONGEST]}' is neither a column nor a valid term.{hint}") from None


def valid_terms(texts: Iterable[str], columns: Collection[str]) -> Iterator[Term]:
    for text in texts:
        with suppress(PlanError):  # validation reports it, along with everything else
            yield parse_term(text, columns)


def used_columns(texts: Iterable[str], columns: Collection[str]) -> Iterator[str]:
    return (name for term in valid_terms(texts, columns) for name in term.columns)


class _Parser:
    def __init__(self) -> None:
        self.names: dict[str, str] = {}
        self.lags: list[Lag] = []

    def parse(self, text: str) -> list[tuple[Factor, ...]]:
        return self._products(ast.parse(_TOKEN.sub(self._as_python, text).strip(), mode="eval").body)

    def _as_python(self, token: re.Match[str]) -> str:
        if token["keep"]:
            return token["keep"]
        if token["sign"]:
            return "@" if token["sign"] == ":" else "**"
        alias = f"column{len(self.names)}"
        self.names[alias] = token["quoted"] or token["name"]
        return f" {alias} "

    def _products(self, node: ast.expr) -> list[tuple[Factor, ...]]:
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult | ast.Mult)):
            return [(self._factor(node),)]
        left, right = self._products(node.left), self._products(node.right)
        crossed = [a + b for a in left for b in right]
        if len(crossed[-1]) > _MOST_FACTORS:
            raise SyntaxError
        return left + right + crossed if isinstance(node.op, ast.Mult) else crossed

    def _factor(self, node: ast.expr) -> Factor:
        match node:
            case ast.Call(ast.Name("C"), [ast.Name() as column], []):
                return Factor(self._expression(column), as_category=True)
            case ast.Call(ast.Name("C"), [ast.Name() as column, ast.Constant(str() | int() as level)], []):
                return Factor(self._expression(column), as_category=True, reference=level)
            case ast.Call(ast.Name("spline"), [inner], []):
                factor = Factor(self._expression(inner), spline_columns=3)
            case ast.Call(ast.Name("spline"), [inner, ast.Constant(int(size))], []) if 2 <= size <= 20:
                factor = Factor(self._expression(inner), spline_columns=size)
            # A bare a + b could be meant as two terms or as a sum, so arithmetic needs I().
            case ast.Name() | ast.Call() | ast.BinOp(op=ast.Pow()):
                factor = Factor(self._expression(node))
            case _:
                raise SyntaxError
        if not any(columns_in(factor.expression)):
            raise SyntaxError
        return factor

    def _expression(self, node: ast.expr) -> Expression:
        match node:
            case ast.Name(alias) if alias in self.names:
                return ["column", self.names[alias]]
            case ast.Constant(int() | float() as number):
                return float(number)
            case ast.UnaryOp(ast.USub(), operand):
                inner = self._expression(operand)
                return -inner if isinstance(inner, float) else ["*", -1.0, inner]
            case ast.BinOp(left, operator, right) if type(operator) in _SYMBOLS:
                return [_SYMBOLS[type(operator)], self._expression(left), self._expression(right)]
            case ast.Call(ast.Name("lag"), [ast.Name(alias), *rest], keywords) if alias in self.names:
                self.lags.append(Lag(self.names[alias], self._visits_back(rest), self._first(keywords)))
                return ["column", self.lags[-1].name]
            case ast.Call(ast.Name("I"), [inner], []):
                return self._expression(inner)
            case ast.Call(ast.Name(function), [inner], []) if function in _FUNCTIONS:
                return [function, self._expression(inner)]
        raise SyntaxError

    def _visits_back(self, arguments: list[ast.expr]) -> int:
        match arguments:
            case []:
                return 1
            case [ast.Constant(int(visits))] if 1 <= visits <= 1000:
                return visits
        raise SyntaxError

    def _first(self, keywords: list[ast.keyword]) -> Label | None:
        match keywords:
            case []:
                return None
            case [ast.keyword(alias, ast.Constant(str() | int() | float() as value))] if (
                self.names.get(str(alias)) == "first"
            ):
                return value
        raise SyntaxError


def columns_in(expression: Expression) -> Iterator[str]:
    if isinstance(expression, list | tuple):
        if expression[0] == "column":
            yield expression[1]
        else:
            for operand in expression[1:]:
                yield from columns_in(operand)


def evaluate(expression: Expression, column: Callable[[str], Floats]) -> Any:
    if not isinstance(expression, list | tuple):
        return float(expression)
    operation, *operands = expression
    if operation == "column":
        return column(operands[0])
    with np.errstate(all="ignore"):
        return (_FUNCTIONS | _OPERATORS)[operation](*(evaluate(operand, column) for operand in operands))


def render(expression: Expression, nested: bool = False) -> str:
    if not isinstance(expression, list | tuple):
        return f"{expression:.12g}"
    operation, *operands = expression
    if operation == "column":
        return operands[0]
    if operation in _FUNCTIONS:
        return f"{operation}({render(operands[0])})"
    left, right = (render(operand, nested=True) for operand in operands)
    text = f"{left}^{right}" if operation == "^" else f"{left} {operation} {right}"
    return f"({text})" if nested else text
