"""Which of a file's columns a plan means, and which row of the file is the header."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from ...estimators.core.counts import Rows
from ...estimators.core.errors import DataError, quoted
from ...estimators.core.labels import tidy
from ...estimators.core.notes import Note
from ...estimators.core.options import Options
from ...estimators.spec.outcome import Outcome
from ...estimators.terms.grammar import valid_terms
from ...schemas.data import Reading
from ...schemas.plan import Plan

HEADER_WITHIN = 100  # rows from the top of the file
MOST_CELLS = 10**9  # rows times the columns used

_NUMBER_LIKE = re.compile(r"^[-+]?[\d.,]+$")


def folded(name: str) -> str:
    """A column name without its case, spaces and underscores, for loose matching."""
    return re.sub(r"[ _]", "", tidy(name).casefold())


@dataclass
class Raw:
    """What a reader returns: the wanted columns under the plan's names, not yet cleaned."""

    frame: pd.DataFrame
    header: list[str]  # every column name in the file
    decimal: str | None = None  # the decimal mark that the file as a whole shows
    notes: list[Note] = field(default_factory=list)


class HeaderMatch(NamedTuple):
    """Where a table's header is, and how well the table matches the plan."""

    row: int  # counted from 0
    likeness: int  # the highest `Wanted.header_likeness` among the table's first rows


class Wanted(Options):
    """The part of a plan that decides what is read. With no names at all, every column is read."""

    identifiers: tuple[str, ...] = ()  # kept as text, so that 007 and 7 stay apart
    numbers: tuple[str, ...] = ()  # read as numbers even if the file labels their values
    event: str | None = None  # a survival outcome's column in which 1 would be taken for the event
    others: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()  # model terms, such as `log(cost)`
    reading: Reading = Reading()

    @classmethod
    def by(cls, plan: Plan) -> "Wanted":
        """The columns and reading settings that a plan asks for."""
        specification = plan.specification
        outcome = plan.outcome
        identifiers = [plan.data.id, plan.data.cluster]
        numbers = [plan.data.weight, *_numbers_of(outcome)]
        numbers += [name for secondary in plan.secondary for name in _numbers_of(secondary)]
        numbers += [stage.reached for stage in specification.stages]
        numbers += [control.column for control in plan.negative_controls]
        others = list(specification.roles.values())
        others += [criterion.column for criterion in specification.eligibility]
        others += [control.column for control in plan.negative_controls]
        others += [name for each in plan.secondary for name in (each.column, each.event) if name]
        others += [subgroup.column for subgroup in plan.subgroups]
        others += [name for expectation in plan.expectations for name in expectation.columns]
        return cls(
            identifiers=tuple(name for name in identifiers if name),
            numbers=tuple(name for name in numbers if name),
            event=outcome.event if outcome.event_value is None else None,
            others=tuple(others),
            terms=tuple(text for stage in specification.stages for text in stage.terms),
            reading=plan.data.reading,
        )

    @cached_property
    def names(self) -> list[str]:
        """Every name that may be a column: a term's whole text may be one, or else its parts are."""
        names = [*self.identifiers, *self.numbers, *self.others, *self.terms]
        for term in valid_terms(self.terms, ()):
            names += term.columns
            names += [lag.source for lag in term.lags]
        return list(dict.fromkeys(names))

    @cached_property
    def _folded_names(self) -> set[str]:
        return {folded(name) for name in self.names}

    def header_likeness(self, cells: Sequence[object]) -> int:
        """How many of a row's cells are wanted names or, if no names are wanted, are distinct words."""
        texts = {folded(cell) for cell in cells if isinstance(cell, str)} - {""}
        if self.names:
            return len(texts & self._folded_names)
        if len(texts) < len(cells) / 2:  # mostly empty, as a title row is
            return 0
        return sum(not _NUMBER_LIKE.search(text) for text in texts)

    def find_header(self, rows: Sequence[Sequence[object]]) -> HeaderMatch:
        """Find the header among a table's first rows."""
        likenesses = [self.header_likeness(row) for row in rows[:HEADER_WITHIN]] or [0]
        best = max(likenesses)
        # With no plan to go by, a later row of text may look more like a header than the header does.
        enough = best if self.names else best / 2
        first = next(row for row, likeness in enumerate(likenesses) if likeness >= enough)
        return HeaderMatch(first, best)

    def positions_in(self, header: Sequence[str]) -> dict[str, int]:
        """The position of each wanted name that the header has, in the file's order.

        An exact match wins; otherwise case, spaces and underscores are ignored.
        """
        header = [str(name) for name in header]
        folded_header = [folded(name) for name in header]
        names = self.names
        if not names:
            pairs = zip(header, folded_header, strict=True)
            names = [tidy(name) for name, key in pairs if key and folded_header.count(key) == 1]

        positions = {}
        for name in names:
            matches = _positions_of(name, header) or _positions_of(folded(name), folded_header)
            if len(matches) > 1:
                columns = " and ".join(str(position + 1) for position in matches)
                raise DataError(
                    f"The data have more than one column called {quoted([name])} ({columns}). Rename the copies."
                )
            if matches:
                positions[name] = matches[0]
        return dict(sorted(positions.items(), key=lambda item: item[1]))


def _numbers_of(outcome: Outcome) -> list[str | None]:
    """An outcome's columns, but for one whose events are named by the file's labels."""
    names = [outcome.column, outcome.exposure, outcome.event, outcome.entry]
    if any(isinstance(value, str) for value in outcome.event_values):
        names.remove(outcome.event or outcome.column)
    return names


def _positions_of(name: str, header: list[str]) -> list[int]:
    return [position for position, other in enumerate(header) if other == name]


def require_within_size_limit(rows: int | None, columns: int) -> None:
    """Refuse a table too large to load. `rows` is None if the file does not say how many it has."""
    if rows and rows * columns > MOST_CELLS:
        limit = f"the limit of {MOST_CELLS:,} cells"
        raise DataError(Rows(rows), f" of {columns} used columns are over {limit}. Use fewer.")
