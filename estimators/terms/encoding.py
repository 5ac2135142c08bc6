"""What terms learn from the data (levels and knots), kept so that new patients are encoded alike."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Self

import numpy as np
import pandas as pd

from .. import labels
from ..arrays import Floats
from ..errors import DataError, PlanError, counted, quoted, suggestion
from ..options import Options
from .grammar import Expression, Factor, Term, columns_in, evaluate, render
from .splines import choose_knots, spline_basis

MOST_LEVELS = 200


class Part(Options):
    """One factor of a column: a number, the indicator of a level, or one function of a spline."""

    expression: Expression
    level: str | None = None
    knots: tuple[float, ...] | None = None
    knot: int | None = None

    @property
    def name(self) -> str:
        name = render(self.expression)
        if self.knots:
            return f"spline({name})[{self.knot}]"
        return name if self.level is None else f"{name}[{self.level}]"


class Column(Options):
    """One column of a design: the product of its parts."""

    term: str
    parts: tuple[Part, ...]
    indicator: bool = False
    """Whether it was only ever 0 or 1."""

    @property
    def name(self) -> str:
        return ":".join(part.name for part in self.parts)

    @property
    def sources(self) -> list[str]:
        return [name for part in self.parts for name in columns_in(part.expression)]


class Encoding(Options):
    columns: tuple[Column, ...]
    levels: dict[str, tuple[str, ...]]
    """Every level seen in each category, its reference first."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @property
    def sources(self) -> list[str]:
        return list(dict.fromkeys(name for column in self.columns for name in column.sources))

    def subset(self, keep: Iterable[int]) -> Self:
        columns = tuple(self.columns[k] for k in keep)
        used = {name for column in columns for name in column.sources}
        return type(self)(columns=columns, levels={k: v for k, v in self.levels.items() if k in used})

    def encode(self, frame: pd.DataFrame) -> Floats:
        _require_complete(frame, self.sources)
        codes = {name: self._codes(frame, name) for name in self.levels}
        matrix = np.empty((len(self.columns), len(frame)))
        for values, column in zip(matrix, self.columns, strict=True):
            values[:] = 1
            for part in column.parts:
                if part.level is not None:
                    name = part.expression[1]
                    values *= codes[name] == self.levels[name].index(part.level)
                elif part.knots and part.knot:
                    basis = spline_basis(_numbers(part.expression, frame), np.array(part.knots))
                    values *= basis[:, part.knot - 1]
                else:
                    values *= _numbers(part.expression, frame)
        return np.ascontiguousarray(matrix.T)

    def _codes(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        codes, found, _ = labels.tally(frame[name])
        known = {level: k for k, level in enumerate(self.levels[name])}
        codes = np.array([known.get(labels.text(label), -1) for label in found], int)[codes]
        if (codes < 0).any():
            raise DataError(
                f"'{name}' has a category that the rule was not fitted on in "
                f"{counted(int((codes < 0).sum()), 'row')}. Recode them to one of {quoted(known)}."
            )
        return codes


def learn_encoding(terms: Sequence[Term], frame: pd.DataFrame) -> Encoding:
    _require_complete(frame, (name for term in terms for name in term.columns))
    levels: dict[str, tuple[str, ...]] = {}
    columns: dict[tuple[str, ...], Column] = {}
    for term in terms:
        for factors in term.products:
            for parts in product(*(_parts(factor, frame, levels) for factor in factors)):
                indicator = all(_is_indicator(part, frame) for part in parts)
                column = Column(term=term.text, parts=parts, indicator=indicator)
                columns.setdefault(tuple(sorted(part.name for part in parts)), column)
    return Encoding(columns=tuple(columns.values()), levels=levels)


def _is_indicator(part: Part, frame: pd.DataFrame) -> bool:
    if part.level is not None or part.knots:
        return not part.knots
    values = _numbers(part.expression, frame)
    return bool(((values == 0) | (values == 1)).all())


def _parts(factor: Factor, frame: pd.DataFrame, levels: dict[str, tuple[str, ...]]) -> list[Part]:
    expression, name = factor.expression, factor.column
    if name is not None and (factor.as_category or not labels.is_numeric(frame[name])):
        if name not in levels:
            levels[name] = _levels(frame[name], name, factor.reference)
        # A lone level still gets a column, so that it is reported as constant and does not just vanish.
        return [Part(expression=expression, level=level) for level in levels[name][1:] or levels[name]]
    if not factor.spline_columns:
        return [Part(expression=expression)]
    knots = tuple(choose_knots(_numbers(expression, frame), factor.spline_columns).tolist())
    if len(knots) < 3:
        raise DataError(f"'{render(expression)}' has too few distinct values for a spline. Use it as it is.")
    return [Part(expression=expression, knots=knots, knot=k) for k in range(1, len(knots))]


def _levels(column: pd.Series, name: str, reference: labels.Label | None) -> tuple[str, ...]:
    if column.dtype.kind in "mM":
        raise DataError(f"'{name}' holds dates or times. Convert it to a number, such as age in years.")
    _, found, counts = labels.tally(column)
    if len(found) > MOST_LEVELS:
        raise DataError(
            f"'{name}' has {len(found):,} categories, and the limit is {MOST_LEVELS}. "
            "Group them, or convert the column to numbers."
        )
    # The commonest level makes the steadiest reference, and does not depend on spelling.
    first = int(counts.argmax()) if reference is None else labels.position(reference, found)
    if first is None:
        hint = suggestion(str(reference), map(labels.text, found))
        raise PlanError(f"'{name}' has no category '{reference}' to use as its reference.{hint}")
    return tuple(dict.fromkeys(labels.text(label) for label in [found[first], *found]))


def _numbers(expression: Expression, frame: pd.DataFrame) -> Floats:
    for name in columns_in(expression):
        if not labels.is_numeric(frame[name]):
            raise DataError(f"'{name}' must hold numbers, but holds text or categories. Convert it.")
    values = evaluate(expression, frame)
    if bad := int((~np.isfinite(values)).sum()):
        raise DataError(
            f"'{render(expression)}' is infinite or undefined in {counted(bad, 'row')}. "
            "Correct those rows or change the term."
        )
    return values


def _require_complete(frame: pd.DataFrame, names: Iterable[str]) -> None:
    names = list(dict.fromkeys(names))
    if absent := [name for name in names if name not in frame.columns]:
        hint = suggestion(absent[0], map(str, frame.columns))
        raise DataError(f"The data have no column {quoted(absent)}.{hint}")
    for name in names:
        if missing := int(frame[name].isna().sum()):
            raise DataError(f"'{name}' is missing in {counted(missing, 'row')}. Fill in or remove those rows.")
