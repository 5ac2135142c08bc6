"""How the training data were coded, so that new patients are read alike whichever format they come in."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd

from ..columns import labels
from ..columns.labels import Label, LabelledCodes, digest, withheld
from ..columns.numbers import as_typed, holds_dates
from ..columns.typed_column import Fault, TypedColumn
from ..core.arrays import Flags
from ..core.errors import DataError, quoted
from ..core.steps import Record
from ..derive import Derivations
from ..terms.encoding import SMALLEST_LEVEL
from ..terms.learning import rounded_range
from ..terms.new_rows import Doubts

_MOST_CATEGORIES = 20  # with more, as among diagnoses, a new one is no sign of another coding


@dataclass(frozen=True)
class Coding(Record):
    """One column's coding."""

    labels: tuple[tuple[Label, str], ...] = ()  # codes, with their labels
    digests: tuple[tuple[Label, str], ...] = ()  # the other codes: a rare label may be somebody's own words
    is_category: bool = False
    worded: bool = False  # whether the rule names its values by their labels
    missing: tuple[tuple[Label, Label], ...] = ()  # the ranges of codes that its file or the plan declared missing
    # The rest is for a formula's input, whose values no term would check.
    kind: Literal["numbers", "words", "codes"] | None = None  # codes would not survive as numbers
    seen: tuple[str, ...] | None = None  # digests of its categories, if the formula looks for some
    seen_rarely: tuple[str, ...] = ()  # those among them that few patients had
    range: tuple[float, float] | None = None  # of its numbers, rounded outwards

    @classmethod
    def of(cls, column: TypedColumn, worded: bool, derivations: Derivations) -> Self:
        """The coding of the analysed rows of a column."""
        is_input = any(column.name in inputs for inputs in derivations.inputs.values())
        looked_for = derivations.compared_with.get(column.name)
        shown = _labels_shown(column, derivations.words if is_input else ())
        hidden = [code for code in column.labels if code not in shown]
        coding = cls(
            labels=tuple((code, label) for code, label in column.labels.items() if code in shown),
            digests=tuple((code, digest(column.labels[code])) for code in hidden),
            is_category=column.is_category,
            worded=worded,
            missing=tuple((_finite(low), _finite(high)) for low, high in column.missing),
        )
        if not is_input or holds_dates(column.values):
            return coding
        is_number = not (column.is_category or column.is_words)
        if is_number:
            numbers = column.numbers()[np.isfinite(column.numbers())]
            coding = replace(coding, kind="numbers", range=rounded_range(numbers) if len(numbers) else None)
        elif not labels.is_numeric(column.values):
            coding = replace(coding, kind="codes" if any(map(_is_spelt_otherwise, column.distinct)) else "words")
        n_distinct = column.values.nunique()
        if looked_for and (n_distinct == 2 if is_number else n_distinct <= _MOST_CATEGORIES):
            named = set(map(digest, derivations.words))
            common = set(map(digest, _common(column)))
            seen = sorted(map(digest, column.distinct))
            rare = () if is_number else tuple(each for each in seen if each not in common | named)
            coding = replace(coding, seen=tuple(seen), seen_rarely=rare)
        return coding

    def without_rare_labels(self) -> Self:
        """The coding with no digest of a rare label, which anybody could confirm by guessing the label."""
        seen = self.seen and tuple(each for each in self.seen if each not in self.seen_rarely)
        return replace(self, digests=(), seen=seen, seen_rarely=())

    @cached_property
    def codes(self) -> list[Label]:
        """The codes that had labels."""
        return [code for code, _ in (*self.labels, *self.digests)]

    @cached_property
    def value_labels(self) -> dict[Label, str]:
        """The label of each code, or what stands for one that is withheld."""
        return {code: withheld(label_digest) for code, label_digest in self.digests} | dict(self.labels)

    @cached_property
    def index(self) -> LabelledCodes:
        """Finds new patients' values among these codes and labels."""
        return LabelledCodes(self.codes, self.value_labels)

    def has_seen(self, value: Label) -> bool:
        """Whether a value is known to have been one of its categories."""
        return digest(value) in (self.seen or ())

    def is_new(self, value: Label) -> bool:
        """Whether a formula's test of a value would be no answer, as it is of some other coding."""
        is_stray_word = isinstance(value, str) and self.codes and not isinstance(self.codes[0], str)
        return bool(is_stray_word) or (self.seen is not None and not self.has_seen(value))

    def read(self, values: pd.Series) -> TypedColumn:
        """New patients' values as these codes, whether they are given as codes or as labels."""
        value_labels = dict(self.value_labels)
        if self.codes:
            position, found, _ = labels.factorize(values)
            codes = []
            for value in found:
                if isinstance(value, str) and len(labelled := self.index.labelled(value)) == 1:
                    code = labelled[0]
                    value_labels[code] = dict(self.labels).get(code, value)
                elif (code := self.index.code(value)) is None:
                    code = _unlabelled(value, self.codes)
                codes.append(code)
            recoded = np.array([*codes, np.nan], object)[position]  # a missing value has the position -1
            values = pd.Series(recoded, values.index, name=values.name).infer_objects()
        was_category = self.is_category or self.kind in ("words", "codes") if self.codes or self.kind else None
        return TypedColumn(values, value_labels, self.missing, was_category=was_category).without_missing_codes()


def _labels_shown(column: TypedColumn, words: Collection[str]) -> set[Label]:
    """The codes whose labels a rule may hold: those that are common, or in the plan, or only yes and no."""
    if not column.labels:
        return set()
    in_plan = set(map(labels.loose_text, words))
    named = {code for code, label in column.labels.items() if labels.loose_text(label) in in_plan}
    return named | _common(column) | set(column.truths)


def _common(column: TypedColumn) -> set[Label]:
    return {labels.plain(value) for value, n in column.values.value_counts().items() if n >= SMALLEST_LEVEL}


def _is_spelt_otherwise(value: Label) -> bool:
    """Whether it is a numeral, such as 0389 or 410.0, that a number would not give back."""
    number = labels.as_number(value)
    return isinstance(value, str) and not np.isnan(number) and labels.text(number) != value


def _unlabelled(value: Label, codes: list[Label]) -> Label:
    """A value that is no known code or label, as a number if it spells one and the codes are numbers."""
    number = labels.as_number(value)
    return value if isinstance(codes[0], str) or np.isnan(number) else labels.plain(number)


def _finite(end: Label) -> Label:
    """JSON has no infinity, with which a range such as 'up to -1' may end."""
    return end if isinstance(end, str) else labels.plain(np.clip(end, -labels.EXACT_BELOW, labels.EXACT_BELOW))


def as_fitted(
    patients: pd.DataFrame,
    needed: Sequence[str],
    optional: Sequence[str],
    formulas: Mapping[str, str],
    codebook: Mapping[str, Coding],
    time_zone: str | None,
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
    values = {name: patients[name].reset_index(drop=True) for name in given}
    values |= {name: _as_a_file_is_read(values[name], time_zone) for name in given if name in inputs}
    columns = {name: codings[name].read(values[name]) for name in given}

    def is_new(column: TypedColumn) -> Flags:
        coding = codebook.get(column.name, Coding())
        if coding.seen is None and not coding.codes:
            return np.zeros(len(column.values), bool)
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


def _as_a_file_is_read(values: pd.Series, time_zone: str | None) -> pd.Series:
    """A formula's input from a Python caller's table, in which a blank may be "" and 6.1 may be 6.0999999."""
    if values.dtype.kind == "M":
        return values.dt.tz_convert(time_zone) if time_zone and values.dt.tz else values
    if values.dtype.kind in "biufm":
        return as_typed(values, None)
    position, found, _ = labels.factorize(values)
    tidied = [(labels.tidy(value) or np.nan) if isinstance(value, str) else value for value in found]
    return pd.Series(np.array([*tidied, np.nan], object)[position], name=values.name).infer_objects()


def _lost_zeros(column: TypedColumn) -> Fault:
    rows = column.values.notna().to_numpy() & labels.is_numeric(column.values)
    return Fault(
        column.name, "holds numbers, though its codes have zeros that numbers lose", "Give them as text.", rows
    )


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
