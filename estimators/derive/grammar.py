"""The grammar of formulas. Only the forms below are accepted, and none is run."""

import ast
import unicodedata
from itertools import pairwise

from ..columns import labels
from ..columns.labels import Label
from ..core.errors import PlanError, quoted, suggestion
from ..terms import syntax
from .formula import Call, Column, Constant, Formula, parts_of
from .operations import FUNCTIONS

Formulas = tuple[Formula, ...]

_MOST_CHARACTERS = 10_000
_MOST_DEPTH = 60
_MOST_OPERATIONS = 1000
# As those who come from R, SAS or Stata would write them.
_PYTHON_SIGNS = {"^": "**", "=": "==", "&": "and", "&&": "and", "|": "or", "||": "or"}
_KEYWORDS = {word: word for word in ("and", "or", "not", "in")}
_WORDS: dict[str, Label | None] = {"true": True, "false": False, "null": None}
_ORDERINGS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_SPECIAL_FORMS = {
    "if_else": "if_else(age >= 75, 'old', 'young')",
    "case": "case(egfr < 30, 'low', egfr < 60, 'middle', 'high'), with the value for everybody else last",
    "recode": "recode(stage, {1: 'early', 2: 'early', 3: 'late'}), perhaps with a value for all others last",
    "cut": "cut(age, [65, 75]), with the cuts in increasing order",
    "starts_with": "starts_with(dx, 'I21', 'I22')",
    "left": "left(dx, 3)",
    "number": "number(weight, 'kg')",
}
_FORMS = (
    "A formula has columns, numbers, words in quotes, + - * / ^, comparisons, `in [a, b]`, and, or, not, and "
    "functions. Put an unusual column name in backticks."
)


def parse_formula(text: str) -> Formula:
    """Read a formula, or raise a `PlanError` that says what is wrong with it."""
    if len(text) > _MOST_CHARACTERS:
        raise PlanError(f"It is over {_MOST_CHARACTERS:,} characters long. Split it into several columns.")
    try:
        formula = _formula(syntax.parse(unicodedata.normalize("NFC", text), _PYTHON_SIGNS | _KEYWORDS, _WORDS), depth=0)
    except SyntaxError:
        raise PlanError(f"It cannot be read. {_FORMS}") from None
    if sum(isinstance(part, Call) for part in parts_of(formula)) > _MOST_OPERATIONS:
        raise PlanError(f"It has over {_MOST_OPERATIONS:,} operations. Split it, or join a table of the values.")
    return formula


def _formula(node: ast.expr, depth: int) -> Formula:
    """The formula that a node stands for. Any form that is not in the grammar raises `SyntaxError`."""
    if depth > _MOST_DEPTH:
        raise PlanError(f"It nests over {_MOST_DEPTH} deep. Split it into several columns.")

    def inner(*nodes: ast.expr) -> Formulas:
        return tuple(_formula(each, depth + 1) for each in nodes)

    match node:
        case ast.Name(name):
            return Column(name)
        case ast.Constant(str() | int() | float() | None as value, spelling):
            return Constant(value, None if spelling == labels.text(value) else spelling)
        case ast.UnaryOp(ast.USub(), operand):
            (value,) = inner(operand)
            if isinstance(value, Constant) and isinstance(value.value, int | float):
                return Constant(-value.value)
            return Call("-", (Constant(0), value))
        case ast.UnaryOp(ast.Not(), operand):
            return Call("not", inner(operand))
        case ast.BinOp(left, operator, right) if type(operator) in syntax.ARITHMETIC:
            return Call(syntax.ARITHMETIC[type(operator)], inner(left, right))
        case ast.BoolOp(operator, operands):
            return Call("and" if isinstance(operator, ast.And) else "or", inner(*operands))
        case ast.Compare(left, [ast.In() | ast.NotIn() as operator], [ast.List(items) | ast.Tuple(items)]):
            among = _among(*inner(left, *items))
            return among if isinstance(operator, ast.In) else Call("not", (among,))
        case ast.Compare(left, operators, others):  # as in 18 <= age < 65
            pairs = zip(operators, pairwise(inner(left, *others)), strict=True)
            comparisons = tuple(_comparison(operator, *pair) for operator, pair in pairs)
            return comparisons[0] if len(comparisons) == 1 else Call("and", comparisons)
        case ast.Call(ast.Name(function), arguments, []):
            return _call(function.casefold(), arguments, depth + 1)
    raise SyntaxError


def _call(name: str, nodes: list[ast.expr], depth: int) -> Formula:
    """A function's call. Those that only abbreviate `case` are written out as that."""
    if name not in (names := sorted({*FUNCTIONS, *_SPECIAL_FORMS})):
        hint = suggestion(name, names) or f" There are {quoted(names, most=len(names))}."
        raise PlanError(f"There is no function '{name[:50]}'.{hint}")

    def inner(*nodes: ast.expr) -> Formulas:
        return tuple(_formula(each, depth) for each in nodes)

    match name, nodes:
        case "if_else", [_, _, _]:
            return Call("case", inner(*nodes))
        case "case", [_, _, _, *more] if len(more) % 2 == 0:
            return Call("case", inner(*nodes))
        case "recode", [value, ast.Dict(old, new), *others] if len(others) < 2 and old and None not in old:
            return _recode(inner(value)[0], inner(*filter(None, old)), inner(*new), inner(*others))
        case "cut", [value, ast.List([_, *_] as cuts)] if _increase(inner(*cuts)):
            return Call("cut", inner(value, *cuts))
        case "left", [_, length] if _is_length(*inner(length)):
            return Call(name, inner(*nodes))
        case (("starts_with" | "number"), [_, *words]) if words and all(map(_is_given, inner(*words))):
            return Call(name, inner(*nodes))
        case _ if name in _SPECIAL_FORMS:
            raise PlanError(f"Write it as in {_SPECIAL_FORMS[name]}.")
    if len(nodes) not in FUNCTIONS[name].n_arguments:
        raise PlanError(f"Write it as in {FUNCTIONS[name].example}.")
    return Call(name, inner(*nodes))


def _is_given(formula: Formula) -> bool:
    return isinstance(formula, Constant) and formula.value is not None


def _is_length(formula: Formula) -> bool:
    return isinstance(formula, Constant) and isinstance(formula.value, int) and 0 < formula.value <= _MOST_CHARACTERS


def _increase(cuts: Formulas) -> bool:
    numbers = [cut.value for cut in cuts if isinstance(cut, Constant) and isinstance(cut.value, int | float)]
    return len(numbers) == len(cuts) and all(low < high for low, high in pairwise(numbers))


def _among(value: Formula, *listed: Formula) -> Call:
    if Constant(None) in listed or Constant("") in listed:
        raise PlanError("Nothing equals a missing value. Ask for one as in missing(x).")
    if not listed or not all(map(_is_given, listed)):
        raise PlanError("A list holds numbers, or words in quotes, as in ['I', 'II'].")
    spelt = [Constant(each.spelling) if isinstance(each, Constant) and each.spelling else each for each in listed]
    return Call("in", (value, *spelt))


def _comparison(operator: ast.cmpop, left: Formula, right: Formula) -> Call:
    if type(operator) in _ORDERINGS:
        return Call(_ORDERINGS[type(operator)], (left, right))
    if not isinstance(operator, ast.Eq | ast.NotEq):
        raise SyntaxError
    if isinstance(left, Constant):
        left, right = right, left
    equal = _among(left, right) if isinstance(right, Constant) else Call("==", (left, right))
    return equal if isinstance(operator, ast.Eq) else Call("not", (equal,))


def _recode(value: Formula, old: Formulas, new: Formulas, others: Formulas) -> Call:
    """A value that is not listed is a fault, unless the formula says what becomes of the others."""
    branches = [part for each, to in zip(old, new, strict=True) for part in (_among(value, each), to)]
    if len(set(old)) < len(old):
        raise PlanError("`recode` lists a value twice. Give each one meaning.")
    return Call("case", (*branches, *(others or [Call("unlisted", (value,))])))
