"""Which of a file's columns a plan means, and how it uses each."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Any, Self

from pydantic import Field

from ...estimators.columns.labels import Label, tidy
from ...estimators.columns.typed_column import TypedColumn
from ...estimators.core.errors import DataError, Rows, quoted
from ...estimators.core.notes import Note
from ...estimators.core.options import Options
from ...estimators.derive import Derivations
from ...estimators.spec.outcome import Outcome
from ...estimators.terms.grammar import columns_in, valid_terms
from ...schemas.data import Reading
from ...schemas.plan import Plan

MOST_CELLS = 10**9  # rows times the columns used
STANDARD_IDS = "USUBJID", "SUBJID", "record_id", "redcap_record_id"  # CDISC's and REDCap's, the surest first


def folded(name: str) -> str:
    """A column name without its case, spaces and underscores, for loose matching."""
    return re.sub(r"[ _]", "", tidy(name).casefold())


def means(key: str, name: str, header: Collection[str]) -> bool:
    """Whether a setting's key names a column. Like a plan's other names, it matches loosely unless it does exactly."""
    return key == name or (folded(key) == folded(name) and not (key in header and name in header))


@dataclass
class Raw:
    """What a reader returns: the wanted columns under the plan's names, not yet cleaned."""

    columns: dict[str, TypedColumn]  # each indexed from 0
    header: list[str]  # every column name in the file
    decimal: str | None = "."  # the decimal mark that the file as a whole shows
    notes: list[Note] = field(default_factory=list)
    unreadable: dict[str, str] = field(default_factory=dict)  # why some of the wanted columns are left out


class Wanted(Options):
    """The part of a plan that decides what is read. With no names at all, every column is read."""

    identifiers: tuple[str, ...] = ()  # kept as text, so that 007 and 7 stay apart
    patient: str | None = None  # the one of them that identifies a patient
    numbers: tuple[str, ...] = ()  # even if they have labels or leading zeros
    indicators: tuple[str, ...] = ()  # in which 1 is taken for yes
    events: tuple[str, ...] = ()  # those of them that say whether something happened, as an outcome's do
    statuses: dict[str, str] = Field(default_factory=dict)  # the type of each outcome that has events, by its column
    categories: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()  # numbers or categories, as their values show
    dates: tuple[str, ...] = ()  # even if they are stored as numbers
    texts: tuple[str, ...] = ()  # of which a formula takes a part
    others: tuple[str, ...] = ()
    ranked: tuple[str, ...] = ()  # those of all these whose codes a bound or a formula takes for quantities
    derived: tuple[str, ...] = ()  # those of all these that are not the file's
    stated: dict[str, tuple[Label, ...]] = Field(default_factory=dict)  # arms, events and reference levels
    looked_for: dict[str, tuple[Label, ...]] = Field(default_factory=dict)  # by criteria and formulas
    reading: Reading = Reading()
    this_year: int = Field(default_factory=lambda: date.today().year)  # here, so that the cache's key has it
    every_column: bool = False  # the unnamed ones too, as far as they can be read
    table: str | None = None  # its name in a query that joins it
    join_keys: tuple[str, ...] = ()  # on which that joins, and in which words that differ in case stay apart

    @classmethod
    def by(cls, plan: Plan) -> Self:
        """The columns and reading settings that a plan asks for."""
        uses = Uses()
        data, specification = plan.data, plan.specification
        uses.add("identifiers", data.id)
        uses.add("identifiers", *(() if data.id or data.cluster else STANDARD_IDS[:1]))  # to see whether it repeats
        uses.add("numbers", data.weight, data.time)
        uses.add("dates", data.time if data.date_format else None)
        for outcome in (plan.outcome, *plan.secondary):
            uses.add_outcome(outcome)
        for stage in specification.stages:
            uses.add("categories", stage.treatment.column)
            uses.add_values("stated", stage.treatment.column, stage.treatment.reference, *(stage.treatment.arms or ()))
            uses.add("numbers", stage.propensity.column, stage.reached)
            uses.add("indicators", stage.reached)
            uses.add("events", stage.reached)
            uses.add_terms(stage.terms)
        for criterion in specification.eligibility:
            uses.add("dates" if criterion.bounds_dates else "others", criterion.column)
            uses.add("ranked", criterion.column if criterion.bounds else None)
            uses.add_values("looked_for", criterion.column, *criterion.listed)
        for control in plan.negative_controls:
            uses.add("numbers", control.column)
            uses.add("indicators", control.column if control.type in (None, "binary") else None)
        for subgroup in plan.subgroups:
            uses.add("numbers" if subgroup.cuts else "others", subgroup.column)
        uses.add("others", *(name for expectation in plan.expectations for name in expectation.columns))
        uses.add_formulas(plan.derive)
        is_a_term = any(data.cluster in uses.names.get(use, ()) for use in ("covariates", "categories"))
        uses.add("identifiers", None if is_a_term else data.cluster)
        return cls(**uses.fields(), derived=tuple(plan.derive), reading=data.reading, patient=data.id)

    @property
    def of_derived(self) -> Self:
        """How the derived columns alone are used, which is all that the steps after reading need."""
        uses = "numbers", "indicators", "events", "categories", "covariates"
        names: dict[str, Any] = {use: [name for name in getattr(self, use) if name in self.derived] for use in uses}
        for use in ("stated", "looked_for"):
            names[use] = {name: values for name, values in getattr(self, use).items() if name in self.derived}
        return type(self)(**names, this_year=0)

    def changed(self, **fields: Any) -> Self:
        """A copy with other values of some fields."""
        return type(self)(**{name: getattr(self, name) for name in type(self).model_fields} | fields)

    @cached_property
    def names(self) -> list[str]:
        """Every name that may be a column: a term's whole text may be one, or else its parts are."""
        by_role = self.identifiers, self.numbers, self.categories, self.covariates, self.dates, self.texts, self.others
        return list(dict.fromkeys(name for names in by_role for name in names if name not in self.derived))

    @cached_property
    def folded_names(self) -> set[str]:
        """Those names, for loose matching."""
        return {folded(name) for name in self.names}

    def positions_in(
        self, header: Sequence[str], agree: Callable[[list[int]], bool] = lambda positions: False
    ) -> dict[str, int]:
        """The position of each wanted name that the header has, in the file's order.

        An exact match wins; otherwise case, spaces and underscores are ignored. A name may stand for several columns
        only if those `agree` in every row.
        """
        exact, tidied, loose = ([spell(str(name)) for name in header] for spell in (str, tidy, folded))
        positions = {}
        for name in self.names:
            matches = _positions_of(name, exact) or _positions_of(name, tidied) or _positions_of(folded(name), loose)
            if len(matches) > 1 and not agree(matches):
                columns = " and ".join(str(position + 1) for position in matches)
                raise DataError(
                    f"The data have more than one column called {quoted([name])} ({columns}). Rename the copies or, "
                    "in a query, select just one."
                )
            if matches:
                positions[name] = matches[0]
        if self.every_column or not self.names:
            unnamed = [(name, k) for k, name in enumerate(tidied) if name and k not in positions.values()]
            positions = {name: k for name, k in unnamed if tidied.count(name) == 1} | positions
        return dict(sorted(positions.items(), key=lambda item: item[1]))


@dataclass
class Uses:
    """Gathers how columns are used, under the names of `Wanted`'s fields."""

    names: dict[str, list[str]] = field(default_factory=dict)
    values: dict[str, dict[str, list[Label]]] = field(default_factory=dict)
    statuses: dict[str, str] = field(default_factory=dict)

    def add(self, use: str, *names: str | None) -> None:
        """Note one use of some columns."""
        self.names.setdefault(use, []).extend(filter(None, names))

    def add_values(self, use: str, name: str, *values: Label | None) -> None:
        """Note values of a column that are named."""
        if given := [value for value in values if value is not None]:
            self.values.setdefault(use, {}).setdefault(name, []).extend(given)

    def add_outcome(self, outcome: Outcome) -> None:
        """Note an outcome's columns."""
        status = outcome.event or (outcome.column if outcome.type == "binary" else None)
        self.add("numbers", *(name for name in (outcome.column, outcome.exposure, outcome.entry) if name != status))
        if status:
            self.statuses[status] = outcome.type
        if status and outcome.event_value is not None:
            self.add("categories", status)
            self.add_values("stated", status, *outcome.event_values, *outcome.competing_values)
        else:
            self.add("numbers", status)
            self.add("indicators", status)
            self.add("events", status)

    def add_terms(self, texts: Sequence[str]) -> None:
        """Note the columns of some terms. A lagged column is used as its source is."""
        self.add("covariates", *texts)
        for term in valid_terms(texts, ()):
            sources = {lag.name: lag.source for lag in term.lags}
            self.add("others", *sources)
            for factor in term.factors:
                use = "categories" if factor.as_category else "numbers" if factor.as_number else "covariates"
                for name in columns_in(factor.expression):
                    self.add(use, sources.get(name, name))
                    self.add_values("stated", sources.get(name, name), factor.reference)
            for lag in term.lags:
                self.add_values("stated", lag.source, lag.first)

    def add_formulas(self, formulas: dict[str, str]) -> None:
        """Note the columns that formulas read."""
        derivations = Derivations(formulas)
        self.add("others", *derivations.sources_of(formulas))
        self.add("ranked", *derivations.used_as_numbers)
        self.add("dates", *derivations.used_as_dates)
        self.add("texts", *derivations.used_as_text)
        for name, values in derivations.compared_with.items():
            self.add_values("looked_for", name, *values)

    def fields(self) -> dict[str, Any]:
        """The uses, as arguments of `Wanted`."""
        names = {use: list(dict.fromkeys(names)) for use, names in self.names.items()}
        return names | self.values | {"statuses": self.statuses}


def _positions_of(name: str, header: list[str]) -> list[int]:
    return [position for position, other in enumerate(header) if other == name]


def require_within_size_limit(rows: int | None, columns: int) -> None:
    """Refuse a table too large to load. `rows` is None if the file does not say how many it has."""
    if rows and rows * columns > MOST_CELLS:
        limit = f"the limit of {MOST_CELLS:,} cells"
        raise DataError(Rows(rows), f" of {columns} used columns are over {limit}. Use fewer.")
