"""Whether the analysis takes a labelled column by its codes or by its labels, and what the labels give away."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from ...estimators.columns import labels
from ...estimators.columns.label_meanings import MEANS_MISSING
from ...estimators.columns.typed_column import TypedColumn
from ...estimators.core.errors import PlanError
from ...estimators.core.notes import Note
from ...estimators.outcomes.event_coding import is_reversed, require_event_labels
from .wanted import Wanted


class Analysed(NamedTuple):
    """A column as the analysis takes it."""

    values: pd.Series
    worded: bool  # whether labels stand in place of its codes
    notes: list[Note]


def as_analysed(column: TypedColumn, wanted: Wanted, as_written: bool) -> Analysed:
    """A category goes by its labels, unless the plan names its values by their codes or computes with them."""
    name = column.name
    if name in wanted.identifiers:
        return Analysed(column.values, False, [])
    if not column.has_labels:
        is_category = as_written and name not in wanted.numbers and not column.is_dates
        return Analysed(column.worded() if is_category else column.values, False, [])

    notes = [] if as_written else list(_doubts(column, wanted))
    if name in wanted.indicators:
        return _as_indicator(column, wanted, notes)
    stated = wanted.stated.get(name, ())
    by_label = [value for value in stated if labels.position(value, column.distinct) is None and column.named_by(value)]
    by_code = [value for value in stated if value not in by_label and column.named_by(value)]
    if by_label and by_code:
        raise PlanError(
            f"The plan names '{by_label[0]}' in '{name}' by its label, and {by_code[0]} by its code. Use labels for "
            "both, or codes."
        )
    if by_label or ((column.is_category or as_written) and not by_code and name not in wanted.numbers):
        return Analysed(column.worded(), True, notes)
    if column.is_category and name not in wanted.numbers:  # still a category, and not a slope over its codes
        is_covariate = name in wanted.covariates and name not in wanted.categories
        return Analysed(TypedColumn(column.values).worded() if is_covariate else column.values, False, notes)
    return Analysed(column.values, False, notes)


def _doubts(column: TypedColumn, wanted: Wanted) -> Iterator[Note]:
    """Labels that say a value is missing, unless the plan shows that it knows; or labels for just some numbers."""
    named = wanted.stated.get(column.name, ()) + wanted.looked_for.get(column.name, ())
    known = {code for value in named for code in column.named_by(value)}
    words = {code: column.labels[code] for code in column.distinct if code in column.labels and code not in known}
    # The code is given as the plan must list it. Such a label is the codebook's, and no patient's own words.
    missing = tuple(f"{code} ({found[0]})" for code, word in words.items() if (found := MEANS_MISSING.search(word)))
    if missing and column.is_category:
        yield Note("label_means_missing", column=column.name, values=missing)
    elif missing:
        yield Note("partly_labelled", cause="missing", column=column.name, values=missing)
    elif not column.is_category and labels.is_numeric(column.values):
        yield Note("partly_labelled", cause="numbers", columns=(column.name,))


def _as_indicator(column: TypedColumn, wanted: Wanted, notes: list[Note]) -> Analysed:
    """A column in which 1 would be taken for yes. Labels that say yes and no overrule their codes."""
    name = column.name
    if column.says_yes_or_no:
        if column.yes_is_1:
            return Analysed(column.values, False, notes)
        if any(labels.as_number(code) == 1 - truth for code, truth in column.truths.items() if truth):
            notes.append(Note("label_contradicts_code", cause="yes or no", columns=(name,)))
        return Analysed(column.worded(), True, notes)
    of_0, of_1 = (next((w for c, w in column.labels.items() if labels.as_number(c) == k), "") for k in (0, 1))
    if name in wanted.events:
        require_event_labels(name, of_0, of_1)
    elif is_reversed(of_0, of_1, name) and {labels.as_number(value) for value in column.distinct} <= {0, 1}:
        notes.append(Note("label_contradicts_code", cause="event", column=name, of_0=of_0, of_1=of_1))
    return Analysed(column.values, False, notes)
