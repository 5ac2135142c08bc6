"""Which of a file's columns a plan means."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from ...estimators.core.errors import DataError, quoted
from ...estimators.core.labels import tidy
from ...estimators.core.notes import Note
from ...estimators.core.options import Options
from ...estimators.terms.grammar import valid_terms
from ...schemas.data import Reading
from ...schemas.plan import Plan

HEADER_WITHIN = 100  # rows
MOST_CELLS = 10**9  # rows times the columns used


def folded(name: str) -> str:
    return re.sub(r"[ _]", "", tidy(name).casefold())


@dataclass
class Raw:
    """What a reader returns: the wanted columns under the plan's names, not yet cleaned."""

    frame: pd.DataFrame
    header: list[str]
    decimal: str | None = None  # as the file's other columns show
    notes: list[Note] = field(default_factory=list)


class Wanted(Options):
    """The part of a plan that decides what is read. With no names at all, everything is."""

    identifiers: tuple[str, ...] = ()
    numbers: tuple[str, ...] = ()
    others: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()
    reading: Reading = Reading()

    @classmethod
    def by(cls, plan: Plan) -> "Wanted":
        specification, outcome = plan.specification, plan.outcome
        numbers = (
            outcome.column,
            outcome.exposure,
            outcome.event,
            plan.data.weight,
            *(s.reached for s in specification.stages),
        )
        checked = [name for expectation in plan.expectations for name in expectation.columns]
        return cls(
            identifiers=tuple(filter(None, (plan.data.id, plan.data.cluster))),
            numbers=tuple(filter(None, numbers)),
            others=(*specification.roles.values(), *(rule.column for rule in specification.eligibility), *checked),
            terms=tuple(text for stage in specification.stages for text in stage.terms),
            reading=plan.data.reading,
        )

    @cached_property
    def _folded_names(self) -> set[str]:
        return set(map(folded, self.names))

    @cached_property
    def names(self) -> list[str]:
        """Every name that may be a column: a term's whole text may be one, or else its parts are."""
        terms = list(valid_terms(self.terms, ()))
        parts = [name for term in terms for name in (*term.columns, *(lag.source for lag in term.lags))]
        return list(dict.fromkeys([*self.identifiers, *self.numbers, *self.others, *self.terms, *parts]))

    def score(self, cells: Sequence[object]) -> int:
        """How much a row looks like the header."""
        texts = {folded(cell) for cell in cells if isinstance(cell, str)} - {""}
        if self.names:
            return len(texts & self._folded_names)
        return sum(not re.search(r"^[-+]?[\d.,]+$", text) for text in texts) * (len(texts) >= len(cells) / 2)

    def find_header(self, rows: Sequence[Sequence[object]]) -> tuple[int, int]:
        """The header's position among a table's first rows, and the best score there."""
        scores = [self.score(row) for row in rows[:HEADER_WITHIN]] or [0]
        enough = max(scores) / (1 if self.names else 2)  # with no plan to go by, a later row of text may outscore it
        return next(k for k, score in enumerate(scores) if score >= enough), max(scores)

    def choose(self, header: Sequence[str]) -> dict[str, int]:
        """Each wanted name's position. An exact match wins; otherwise case, spaces and underscores are ignored."""
        header, chosen = [str(name) for name in header], {}
        keys = [folded(name) for name in header]
        for name in self.names or [tidy(name) for name in header if keys.count(folded(name)) == 1 and folded(name)]:
            found = [k for k, other in enumerate(header) if other == name]
            found = found or [k for k, key in enumerate(keys) if key == folded(name)]
            if len(found) > 1:
                columns = " and ".join(str(k + 1) for k in found)
                raise DataError(
                    f"The data have more than one column called {quoted([name])} ({columns}). Rename the copies."
                )
            if found:
                chosen[name] = found[0]
        return dict(sorted(chosen.items(), key=lambda item: item[1]))


def require_fits(rows: int | None, columns: int) -> None:
    if rows and rows * columns > MOST_CELLS:
        raise DataError(
            f"{rows:,} rows of {columns} used columns are over the limit of {MOST_CELLS:,} cells. Use fewer."
        )
