"""How the training data were coded, so that new patients are read alike whichever format they come in."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..core import labels
from ..core.arrays import Flags
from ..core.errors import DataError, quoted
from ..core.labels import Label
from ..core.records import Record
from ..core.typed_column import TypedColumn
from ..derive import Derivations
from ..terms.encoding import SMALLEST_LEVEL, label_digest
from ..terms.learning import rounded_range
from ..terms.new_rows import Doubts

_MOST_CATEGORIES = 20  # with more, as among diagnoses, a new one is no sign of another coding


@dataclass(frozen=True)
class Coding(Record):
    """One column's coding."""

    labels: tuple[tuple[Label, str], ...] = ()  # codes with their labels; a rare label may be somebody's own words
    worded: bool = False  # whether the rule names its values by those labels
    seen: tuple[str, ...] | None = None  # if a formula looks for values in it: digests of its categories
    range: tuple[float, float] | None = None  # if a formula reads it: of its numbers, rounded outwards

    @classmethod
    def of(cls, column: TypedColumn, worded: bool, is_input: bool, looked_for: Collection[Label]) -> Self:
        """The coding of the analysed rows of a column. `is_input` says whether a formula reads it."""
        counts = {labels.plain(value): n for value, n in column.values.value_counts().items()} if column.labels else {}
        named = {code for value in looked_for for code in column.named_by(value)} if column.labels else set()
        shown = {code for code, n in counts.items() if n >= SMALLEST_LEVEL and column.is_category} | named
        is_number = labels.is_numeric(column.values) and not column.is_category
        is_category = looked_for and not column.is_dates and column.values.nunique() <= _MOST_CATEGORIES
        has_few_values = is_category and (not is_number or len(column.distinct) == 2)
        numbers = column.numbers()[np.isfinite(column.numbers())] if is_input and is_number else ()
        return cls(
            labels=tuple((code, label) for code, label in column.labels.items() if code in shown),
            worded=worded,
            seen=tuple(sorted(map(_digest, column.distinct))) if has_few_values else None,
            range=rounded_range(np.asarray(numbers)) if len(numbers) else None,
        )

    def has_seen(self, value: Label) -> bool:
        """Whether a value is known to have been one of its categories."""
        return _digest(value) in (self.seen or ())

    def read(self, values: pd.Series) -> TypedColumn:
        """New patients' values as these codes, whether they are given as codes or as labels."""
        if not self.labels:
            return TypedColumn(values)
        codes, words = (list(side) for side in zip(*self.labels, strict=True))

        def code_of(value: Label) -> Label:
            position = _first_position(value, words) if isinstance(value, str) else None
            position = labels.position(value, codes) if position is None else position
            return value if position is None else codes[position]

        position, found, _ = labels.factorize(values)
        recoded = np.array([*map(code_of, found), np.nan], object)[position]  # a missing value has the position -1
        return TypedColumn(pd.Series(recoded, values.index, name=values.name).infer_objects(), dict(self.labels))


def _first_position(word: str, words: list[str]) -> int | None:
    """Two codes may share a label."""
    distinct: list[Label] = list(dict.fromkeys(words))
    position = labels.position(word, distinct)
    return None if position is None else words.index(str(distinct[position]))


def _digest(value: Label) -> str:
    return label_digest(labels.loose_text(value))


def as_fitted(
    patients: pd.DataFrame,
    needed: Sequence[str],
    optional: Sequence[str],
    formulas: Mapping[str, str],
    codebook: Mapping[str, Coding],
) -> tuple[pd.DataFrame, dict[str, Doubts]]:
    """New patients with a rule's labels and derived columns, and the doubts about the latter.

    A derived column is worked out if its inputs are there, and is otherwise taken as given.
    """
    if not formulas and not codebook:
        return patients, {}
    derivations = Derivations(formulas)
    names = [*needed, *optional]
    derivable = _derivable(derivations, names, patients.columns)
    for name in derivations.needed_for(needed):
        if name in needed and name not in derivable and name not in patients:
            absent = [source for source in derivations.sources_of([name]) if source not in patients]
            raise DataError(f"The data have no column {quoted(absent)}, from which '{name}' is derived.")

    inputs = [each for name in derivable for each in derivations.inputs[name]]
    given = [name for name in dict.fromkeys([*names, *inputs]) if name in patients and name not in derivable]
    codings = {name: codebook.get(name, Coding()) for name in given}
    columns = {name: codings[name].read(patients[name].reset_index(drop=True)) for name in given}

    def is_new(column: TypedColumn) -> Flags:
        coding = codebook.get(column.name, Coding())
        unseen = [] if coding.seen is None else [value for value in column.distinct if not coding.has_seen(value)]
        return column.values.isin(unseen).to_numpy()

    derived = derivations.apply(derivable, columns, is_new)
    outside = {name: _outside(columns[name], coding.range) for name, coding in codings.items() if coding.range}
    doubts = {}
    for name in derivable:
        sources = [each for each in derivations.inputs[name] if each in outside and each not in needed]
        doubts[name] = Doubts(derived.faults[name], {each: outside[each] for each in sources})
    fitted = {name: column.worded() if codings[name].worded else column.values for name, column in columns.items()}
    fitted |= {name: column.values for name, column in derived.columns.items()}
    return patients.assign(**{name: values.array for name, values in fitted.items()}), doubts


def _derivable(derivations: Derivations, names: Sequence[str], given: Collection[str]) -> list[str]:
    """The derived columns behind these names whose own inputs are given, or derivable in turn."""
    derivable: list[str] = []
    for name in derivations.needed_for(names):
        if all(each in given or each in derivable for each in derivations.direct_inputs(name)):
            derivable.append(name)
    return derivable


def _outside(column: TypedColumn, bounds: tuple[float, float]) -> Flags:
    low, high = bounds
    return (column.numbers() < low) | (column.numbers() > high)
