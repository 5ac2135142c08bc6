"""How the training data were coded, so that new patients are read alike whichever format they come in."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd

from ..core import labels
from ..core.arrays import Flags
from ..core.errors import DataError, quoted
from ..core.faults import Fault
from ..core.labels import Label
from ..core.numbers import YES_NO, holds_dates
from ..core.records import Record
from ..core.typed_column import TypedColumn
from ..derive import Derivations
from ..derive.scope import is_mostly_numbers
from ..terms.encoding import SMALLEST_LEVEL, label_digest
from ..terms.learning import rounded_range
from ..terms.new_rows import Doubts

_MOST_CATEGORIES = 20  # with more, as among diagnoses, a new one is no sign of another coding


@dataclass(frozen=True)
class Coding(Record):
    """One column's coding."""

    labels: tuple[tuple[Label, str], ...] = ()  # codes, with their labels
    digests: tuple[tuple[Label, str], ...] = ()  # the other codes: a rare label may be somebody's own words
    worded: bool = False  # whether the rule names its values by their labels
    missing: tuple[tuple[Label, Label], ...] = ()  # the ranges of codes that its file declared missing
    # The rest is for a formula's input, whose values no term would check.
    kind: Literal["numbers", "words", "codes"] | None = None  # codes have leading zeros
    seen: tuple[str, ...] | None = None  # digests of its categories, if the formula looks for some
    range: tuple[float, float] | None = None  # of its numbers, rounded outwards

    @classmethod
    def of(cls, column: TypedColumn, worded: bool, derivations: Derivations) -> Self:
        """The coding of the analysed rows of a column."""
        is_input = any(column.name in inputs for inputs in derivations.inputs.values())
        looked_for = derivations.compared_with.get(column.name)
        shown = _labels_shown(column, derivations.words if is_input else ())
        hidden = [code for code in column.labels if code not in shown and column.is_category]
        coding = cls(
            labels=tuple((code, label) for code, label in column.labels.items() if code in shown),
            digests=tuple((code, _digest(column.labels[code])) for code in hidden),
            worded=worded,
            missing=tuple((_finite(low), _finite(high)) for low, high in column.missing),
        )
        if not is_input or holds_dates(column.values):
            return coding
        is_number = (labels.is_numeric(column.values) and not column.is_category) or is_mostly_numbers(column)
        if is_number:
            numbers = column.numbers()[np.isfinite(column.numbers())]
            coding = replace(coding, kind="numbers", range=rounded_range(numbers) if len(numbers) else None)
        elif not labels.is_numeric(column.values):
            coding = replace(coding, kind="codes" if any(map(labels.is_padded, column.distinct)) else "words")
        n_distinct = column.values.nunique()
        if looked_for and (n_distinct == 2 if is_number else n_distinct <= _MOST_CATEGORIES):
            coding = replace(coding, seen=tuple(sorted(map(_digest, column.distinct))))
        return coding

    @cached_property
    def codes(self) -> list[Label]:
        """The codes that had labels."""
        return [code for code, _ in (*self.labels, *self.digests)]

    @cached_property
    def _codes_by_digest(self) -> dict[str, Label]:
        """Two codes may share a label. It then stands for the first."""
        pairs = [*((code, _digest(label)) for code, label in self.labels), *self.digests]
        return {digest: code for code, digest in reversed(pairs)}

    def code_labelled(self, label: Label) -> Label | None:
        """The code that had this label."""
        return self._codes_by_digest.get(_digest(label))

    def has_seen(self, value: Label) -> bool:
        """Whether a value is known to have been one of its categories."""
        return _digest(value) in (self.seen or ())

    def is_new(self, value: Label) -> bool:
        """Whether a formula's test of a value would be no answer, as it is of some other coding."""
        is_stray_word = isinstance(value, str) and self.codes and not isinstance(self.codes[0], str)
        return bool(is_stray_word) or (self.seen is not None and not self.has_seen(value))

    def read(self, values: pd.Series) -> TypedColumn:
        """New patients' values as these codes, whether they are given as codes or as labels."""
        value_labels = {code: labels.text(code) for code in self.codes} | dict(self.labels)
        if self.codes:
            position, found, _ = labels.factorize(values)
            index, codes = labels.Index(self.codes), []
            for value in found:
                if isinstance(value, str) and (code := self.code_labelled(value)) is not None:
                    value_labels[code] = dict(self.labels).get(code, value)
                else:
                    code = _unlabelled(value, self.codes) if (k := index.position(value)) is None else self.codes[k]
                codes.append(code)
            recoded = np.array([*codes, np.nan], object)[position]  # a missing value has the position -1
            values = pd.Series(recoded, values.index, name=values.name).infer_objects()
        return TypedColumn(values, value_labels, self.missing).without_missing_codes()


def _labels_shown(column: TypedColumn, words: Collection[str]) -> set[Label]:
    """The codes whose labels a rule may hold: those that are common, or in the plan, or only yes and no."""
    if not column.labels:
        return set()
    named = {code for code, label in column.labels.items() if labels.loose_text(label) in map(labels.loose_text, words)}
    if not column.is_category:
        return named
    common = {labels.plain(code) for code, n in column.values.value_counts().items() if n >= SMALLEST_LEVEL}
    return named | common | {code for code, label in column.labels.items() if label.casefold() in YES_NO}


def _unlabelled(value: Label, codes: list[Label]) -> Label:
    """A value that is no known code or label, as a number if it spells one and the codes are numbers."""
    number = labels.as_number(value)
    return value if isinstance(codes[0], str) or np.isnan(number) else labels.plain(number)


def _finite(end: Label) -> Label:
    """JSON has no infinity, with which a range such as 'up to -1' may end."""
    return end if isinstance(end, str) else labels.plain(np.clip(end, -labels.EXACT_BELOW, labels.EXACT_BELOW))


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
        if coding.seen is None and not coding.codes:
            return np.zeros(len(patients), bool)
        return column.values.isin([value for value in column.distinct if coding.is_new(value)]).to_numpy()

    derived = derivations.apply(derivable, columns, is_new)
    doubts = {}
    for name in derivable:
        sources = [each for each in derivations.inputs[name] if each in columns]
        lost = [_lost_zeros(columns[each]) for each in sources if codings[each].kind == "codes"]
        ranges = {each: bounds for each in sources if (bounds := codings[each].range) and each not in needed}
        outside = {each: _outside(columns[each], bounds) for each, bounds in ranges.items()}
        doubts[name] = Doubts([*derived.faults[name], *lost], outside)
    fitted = {
        name: (column.worded() if codebook.get(name, Coding()).worded else column.values).array
        for name, column in (columns | derived.columns).items()
    }
    return patients.assign(**fitted), doubts


def _lost_zeros(column: TypedColumn) -> Fault:
    rows = column.values.notna().to_numpy() & labels.is_numeric(column.values)
    return Fault(column.name, "holds numbers, though its codes have leading zeros", "Give them as text.", rows)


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
