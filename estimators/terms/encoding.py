"""What terms learn from the data (levels and knots), kept so that new patients are encoded alike."""

import hashlib
import math
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import product
from typing import Self

import numpy as np
import pandas as pd
from pydantic import Field

from ..core import labels
from ..core.arrays import Floats, stack_columns
from ..core.counts import Rows
from ..core.errors import DataError, PlanError, quoted, suggestion
from ..core.options import Options
from ..numerics.splines import choose_knots, spline_basis
from .columns import Columns
from .grammar import Expression, Factor, Term, columns_in, render

MOST_LEVELS, MOST_COLUMNS, _MOST_CELLS = 200, 3000, 500_000_000
SMALLEST_LEVEL = 5
RARE = "(rare)"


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
    """Every level of each category, its reference first."""

    pooled: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    """Digests of the labels that make up a category's pooled level. So rare a label may be somebody's own words."""

    flags: tuple[str, ...] = ()
    """Numeric columns that were only ever 0 or 1."""

    ranges: dict[str, tuple[float, float]] = Field(default_factory=dict)
    """Each numeric column's range in the training data, rounded outwards."""

    @property
    def curved(self) -> bool:
        return any(part.knots for column in self.columns for part in column.parts)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @property
    def sources(self) -> list[str]:
        return list(dict.fromkeys(name for column in self.columns for name in column.sources))

    def subset(self, keep: Iterable[int]) -> Self:
        columns = tuple(self.columns[k] for k in keep)
        used = {name for column in columns for name in column.sources}
        kept = {
            key: {k: v for k, v in getattr(self, key).items() if k in used} for key in ("levels", "pooled", "ranges")
        }
        return self.model_copy(update=kept | {"columns": columns, "flags": tuple(k for k in self.flags if k in used)})

    def encode(self, frame: pd.DataFrame | Columns) -> Floats:
        frame = Columns.of(frame)
        frame.require(self.sources)
        codes = {name: self._codes(frame, name) for name in self.levels}

        def values(part: Part) -> np.ndarray:
            if part.level is not None:
                return codes[part.expression[1]] == self.levels[part.expression[1]].index(part.level)
            if part.knots and part.knot:
                return spline_basis(frame.finite(part.expression), np.array(part.knots))[:, part.knot - 1].copy()
            return frame.finite(part.expression)

        return stack_columns([reduce(np.multiply, map(values, column.parts)) for column in self.columns], len(frame))

    def positions(self, column: pd.Series, name: str) -> np.ndarray:
        """Each row's place among a category's levels; -1 if it is missing or was never seen."""
        codes, found, _ = labels.factorize(column)
        pooled, levels = set(self.pooled.get(name, ())), list[labels.Label](self.levels[name])
        places = [labels.position(RARE if pooled and _digest(label) in pooled else label, levels) for label in found]
        return np.array([-1 if place is None else place for place in [*places, None]])[codes]

    def _codes(self, frame: Columns, name: str) -> np.ndarray:
        codes = self.positions(frame[name], name)
        if (codes < 0).any():
            raise DataError(
                f"'{name}' has a category that the rule was not fitted on in ",
                Rows(int((codes < 0).sum())),
                f". Recode them to one of {quoted(self.levels[name])}.",
            )
        return codes


def learn_encoding(terms: Sequence[Term], frame: Columns, copies: int = 1) -> Encoding:
    sources = list(dict.fromkeys(name for term in terms for name in term.columns))
    frame.require(sources)
    levels, pooled = {}, {}
    for factor in (factor for term in terms for factor in term.factors):
        name = factor.column
        if name is not None and name not in levels and (factor.as_category or not labels.is_numeric(frame[name])):
            levels[name], pooled[name] = _levels(frame[name], name, factor.reference, copies)
    numbers = {name: frame.finite(["column", name]) for name in sources if name not in levels}
    flags = tuple(
        name for name, values in numbers.items() if values[0] in (0, 1) and ((values == 0) | (values == 1)).all()
    )
    columns: dict[tuple[str, ...], Column] = {}
    for term in terms:
        for factors in term.products:
            indicator = all(factor.column in levels or factor.column in flags for factor in factors)
            choices = [_parts(factor, frame, levels) for factor in factors]
            width = len(columns) + math.prod(map(len, choices))
            if width > MOST_COLUMNS or width * len(frame) > _MOST_CELLS:
                raise DataError(
                    f"With '{term.text}' the terms make {width:,} columns for ",
                    Rows(len(frame)),
                    ". The limits are "
                    f"{MOST_COLUMNS:,} columns and {_MOST_CELLS:,} cells. Group categories, or use fewer interactions.",
                )
            for parts in product(*choices):
                column = Column(term=term.text, parts=parts, indicator=indicator)
                columns.setdefault(tuple(sorted(part.name for part in parts)), column)
    return Encoding(
        columns=tuple(columns.values()),
        levels=levels,
        pooled={name: digests for name, digests in pooled.items() if digests},
        flags=flags,
        ranges={name: _outward(values) for name, values in numbers.items()},
    )


def _parts(factor: Factor, frame: Columns, levels: dict[str, tuple[str, ...]]) -> list[Part]:
    expression, name = factor.expression, factor.column
    if name in levels:
        # A lone level still gets a column, so that it is reported as constant and does not just vanish.
        return [Part(expression=expression, level=level) for level in levels[name][1:] or levels[name]]
    if not factor.spline_columns:
        return [Part(expression=expression)]
    knots = tuple(choose_knots(frame.finite(expression), factor.spline_columns).tolist())
    if len(knots) < 3:
        raise DataError(f"'{render(expression)}' has too few distinct values for a spline. Use it as it is.")
    return [Part(expression=expression, knots=knots, knot=k) for k in range(1, len(knots))]


def _levels(column: pd.Series, name: str, reference: labels.Label | None, copies: int) -> tuple[tuple[str, ...], ...]:
    """The levels, and the digests of the labels pooled into one."""
    if column.dtype.kind in "mM":
        raise DataError(f"'{name}' holds dates or times. Convert it to a number, such as age in years.")
    _, found, counts = labels.factorize(column)
    if len(found) > MOST_LEVELS:
        raise DataError(
            f"'{name}' has {len(found):,} categories, and the limit is {MOST_LEVELS}. "
            "Group them, or convert the column to numbers."
        )
    texts = [
        labels.text(label) if count >= SMALLEST_LEVEL * copies else RARE
        for label, count in zip(found, counts, strict=True)
    ]
    # The commonest level makes the steadiest reference, and does not depend on spelling.
    first = int(counts.argmax()) if reference is None else labels.position(reference, found)
    if first is None:
        raise PlanError(
            f"'{name}' has no category '{reference}' to use as its reference.{suggestion(str(reference), texts)}"
        )
    digests = sorted(_digest(label) for label, text in zip(found, texts, strict=True) if text == RARE)
    return tuple(dict.fromkeys([texts[first], *sorted(texts, key=lambda text: text == RARE)])), tuple(digests)


def _digest(label: labels.Label) -> str:
    return hashlib.sha256(labels.text(label).encode()).hexdigest()[:16]


def _outward(values: Floats) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    step = labels.round_step((high - low) / 20)
    return float(f"{math.floor(low / step) * step:.12g}"), float(f"{math.ceil(high / step) * step:.12g}")
