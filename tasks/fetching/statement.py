"""Checking that a query's text is one statement, and that the statement only reads.

A word counts by where it stands, so a column or a function may be called `update` or `replace`.
What a function does cannot be seen in the text. That is left to the database: see `dialects.py`.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeAlias

from ...estimators.core.errors import PlanError

# Words in capitals, and signs. Whatever stands between brackets is a list of its own.
Clause: TypeAlias = "list[str | Clause]"

_READS = ("SELECT", "WITH", "VALUES", "TABLE", "FROM")  # DuckDB lets a query start with FROM
_WRITES = ("INSERT", "UPDATE", "DELETE", "MERGE", "REPLACE", "UPSERT")
_LOCKS = (("FOR", "UPDATE"), ("FOR", "SHARE"), ("KEY", "UPDATE"), ("KEY", "SHARE"), ("SHARE", "MODE"))
_BEFORE_A_NAME = (".", "AS")
_BEFORE_ANOTHER_SELECT = ("UNION", "ALL", "EXCEPT", "INTERSECT")
# SQL Server needs no semicolon between statements. It reserves these words, so no bare name is one of them.
_STARTS_A_STATEMENT = re.compile(
    "ALTER|BACKUP|BEGIN|BULK|CHECKPOINT|COMMIT|CREATE|DBCC|DECLARE|DELETE|DENY|DROP|DUMP|EXEC|EXECUTE|GRANT|IF|INSERT"
    "|KILL|MERGE|PRINT|RAISERROR|RECONFIGURE|RESTORE|REVERT|REVOKE|ROLLBACK|SAVE|SET|SETUSER|SHUTDOWN|TRIGGER"
    "|TRUNCATE|UPDATE|UPDATETEXT|USE|WAITFOR|WHILE|WRITETEXT"
)

# A doubled quote needs no pattern: it reads as two strings side by side.
_PLAIN = r"'[^']*'", r'"[^"]*"'
_WITH_BACKSLASHES = r"'(?:\\.|[^'\\])*'", r'"(?:\\.|[^"\\])*"'
_BACKTICKS = r"`[^`]*`"
_ESCAPE_STRING = r"E'(?:\\.|''|[^'\\])*'"
_DOLLAR_STRING = r"(?P<tag>\$(?:[^\W\d]\w*)?\$).*?(?P=tag)"
_ORACLE_STRING = r"N?Q'(?:\[.*?\]|\{.*?\}|\(.*?\)|<.*?>|(?P<mark>[^\s\[{(<]).*?(?P=mark))'"
_NUMBER_WORD_OR_SIGN = r"0x[\dA-F]+|\d+\.?\d*(?:E[-+]?\d*)?|@*[^\W\d][\w$]*|."


@dataclass(frozen=True)
class _Syntax:
    """How a dialect marks the text that is not code."""

    quoted: tuple[str, ...] = _PLAIN  # patterns of strings and quoted names
    line_comment: str = r"--[^\n]*"
    comments_nest: bool = False
    runs_marked_comments: bool = False  # as MySQL runs /*! ... */
    needs_semicolons: bool = True


_POSTGRESQL = _Syntax((*_PLAIN, _ESCAPE_STRING, _DOLLAR_STRING), r"--[^\r\n]*", comments_nest=True)
_MYSQL = _Syntax((*_WITH_BACKSLASHES, _BACKTICKS), r"(?:#|--(?=\s|$))[^\n]*", runs_marked_comments=True)
_SQL_SERVER = _Syntax((*_PLAIN, r"\[(?:\]\]|[^\]])*\]"), r"--[^\r\n]*", comments_nest=True, needs_semicolons=False)
# Where a server's settings decide what a backslash means, the query must pass in either reading.
_EITHER_MYSQL = _MYSQL, replace(_MYSQL, quoted=(*_PLAIN, _BACKTICKS))
_ANY_OTHER = _Syntax((*_PLAIN, _BACKTICKS), comments_nest=True), _Syntax((*_WITH_BACKSLASHES, _BACKTICKS))
_SYNTAXES = {
    "postgresql": (_POSTGRESQL,),
    "duckdb": (_POSTGRESQL,),
    "sqlite": (_Syntax((*_PLAIN, _BACKTICKS, r"\[[^\]]*\]")),),
    "mysql": _EITHER_MYSQL,
    "mariadb": _EITHER_MYSQL,
    "oracle": (_Syntax((*_PLAIN, _ORACLE_STRING)),),
    "mssql": (_SQL_SERVER,),
    "sybase": (_SQL_SERVER,),
}


def reading_statement(query: str, dialect: str) -> str:
    """The query without its semicolon, which Oracle refuses. Raises `PlanError` unless it is one reading statement."""
    for syntax in _SYNTAXES.get(dialect, _ANY_OTHER):
        query = _only_statement(query, syntax)
        clause = _nested(token for token, _ in _tokens(query, syntax))
        if _first_word(clause) not in _READS:
            raise _refusal("it does not start with SELECT or WITH")
        _require_reading(clause)
        if not syntax.needs_semicolons:
            _require_no_further_statement(clause)
    return query


def _refusal(fault: str) -> PlanError:
    return PlanError(
        f"`data.query` must be one statement that only reads, but {fault}. "
        "Give a single SELECT. Put in quotes any name that is also a word of SQL, and double a quote within a string."
    )


# From text to clauses


def _tokens(query: str, syntax: _Syntax) -> Iterator[tuple[str, int]]:
    """Each word, sign, string and quoted name, in capitals and with its position. Comments are left out."""
    blank = rf"(?P<blank>\s+|{syntax.line_comment})"
    pattern = re.compile("|".join([blank, r"/\*", *syntax.quoted, _NUMBER_WORD_OR_SIGN]), re.IGNORECASE | re.DOTALL)
    position = 0
    while match := pattern.match(query, position):
        position = match.end()
        if match[0] == "/*":
            position = _end_of_comment(query, position, syntax)
        elif not match["blank"]:
            yield match[0].upper(), match.start()


def _end_of_comment(query: str, start: int, syntax: _Syntax) -> int:
    """The position after the comment whose text begins at `start`."""
    if syntax.runs_marked_comments and query.startswith(("!", "M!"), start):
        raise _refusal("it has a comment that the database would run (/*! ... */)")
    depth = 1
    for mark in re.compile(r"\*/|/\*" if syntax.comments_nest else r"\*/").finditer(query, start):
        depth += 1 if mark[0] == "/*" else -1
        if not depth:
            return mark.end()
    return len(query)


def _only_statement(query: str, syntax: _Syntax) -> str:
    """The text between any semicolons that stand before and after the one statement."""
    tokens = list(_tokens(query, syntax))
    code = [position for token, position in tokens if token != ";"]
    if not code:
        raise _refusal("it is empty")
    semicolons = [position for token, position in tokens if token == ";"]
    start = max((position + 1 for position in semicolons if position < code[0]), default=0)
    end = min((position for position in semicolons if position > code[0]), default=len(query))
    if code[-1] > end:
        raise _refusal("it has more than one statement")
    return query[start:end]


def _nested(tokens: Iterator[str]) -> Clause:
    """The tokens, grouped by their brackets. The database will complain of brackets that do not pair."""
    open_clauses: list[Clause] = [[]]
    for token in tokens:
        if token == "(":
            inner: Clause = []
            open_clauses[-1].append(inner)
            open_clauses.append(inner)
        elif token == ")" and len(open_clauses) > 1:
            open_clauses.pop()
        else:
            open_clauses[-1].append(token)
    return open_clauses[0]


def _first_word(clause: Clause) -> str:
    first = clause[0] if clause else ""
    return first if isinstance(first, str) else _first_word(first)


# Where a statement that starts as a query can still write


def _require_reading(clause: Clause) -> None:
    """Refuse a clause that writes or locks, at any depth of brackets."""
    if clause[:1] == ["WITH"]:
        _require_query_after_with(clause)
    for before, item in pairwise(["", *clause]):
        if isinstance(item, list):
            # As in `WITH gone AS (DELETE ...)`, and in Db2's `FROM OLD TABLE (DELETE ...)`.
            if before in ("AS", "MATERIALIZED", "TABLE") and _first_word(item) in _WRITES:
                raise _refusal(f"it has {_first_word(item)}")
            _require_reading(item)
        elif item == "INTO" and before not in _BEFORE_A_NAME:
            raise _refusal("it has INTO, which stores the rows")
        elif (before, item) in _LOCKS:
            raise _refusal("it locks the rows")


def _require_query_after_with(clause: Clause) -> None:
    """Refuse `WITH ... DELETE` and its like."""
    for before, item in pairwise(clause):
        if before in ("WITH", "RECURSIVE", ","):  # the name of a subquery
            continue
        if item in _READS:
            return
        if item in _WRITES:
            raise _refusal(f"it has {item}")


def _require_no_further_statement(clause: Clause) -> None:
    """Refuse a statement that follows the query with no semicolon between them."""
    words = [item if isinstance(item, str) else "()" for item in clause]
    selects = 0
    for before, word, after in zip(["", *words], words, [*words[1:], ""], strict=False):
        if _STARTS_A_STATEMENT.fullmatch(word) and before != "." and (word, after) != ("MERGE", "JOIN"):
            raise _refusal(f"it has {word}")
        selects += word == "SELECT" and before not in _BEFORE_ANOTHER_SELECT
    if selects > 1:
        raise _refusal("it has more than one statement")
