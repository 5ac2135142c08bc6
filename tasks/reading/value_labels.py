"""Whether the analysis takes a labelled column by its codes or by its labels, and what the labels give away."""

from typing import NamedTuple

import pandas as pd

from ...estimators.columns import labels
from ...estimators.columns.label_meanings import NO_RESPONSE, words_for_missing
from ...estimators.columns.typed_column import TypedColumn
from ...estimators.core.errors import DataError, PlanError
from ...estimators.core.notes import Note
from ...estimators.outcomes.event_coding import require_event_labels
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

    notes = [] if as_written or column.is_category else [Note("partly_labelled", columns=(name,))]
    if name in wanted.indicators and not wanted.table:  # what is an event is for a query's result to show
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


def labelled_as_missing(column: TypedColumn, wanted: Wanted) -> dict[labels.Label, str]:
    """The codes whose labels say that there is no value, with the words that say so. Not those that the plan names."""
    name = column.name
    named = wanted.stated.get(name, ()) + wanted.looked_for.get(name, ())
    meant = {code for value in named for code in column.named_by(value)}
    outcome = wanted.statuses.get(name)
    if (name in wanted.indicators or outcome == "binary") and not column.says_yes_or_no:  # the event may be a refusal
        meant |= {code for code in column.labels if labels.as_number(code) == 1}
    is_quantity = not column.is_category or name in wanted.numbers or name in wanted.ranked
    # A survival outcome's "lost to follow-up" is censoring, whereas a binary outcome's is not known.
    of_category = outcome == "survival" if outcome else not is_quantity
    found = {}
    for code, label in column.labels.items():
        is_zero = labels.as_number(code) == 0  # which is a true amount if labelled "None missing" or "Not done"
        if code not in meant and (words := words_for_missing(label, of_category or is_zero)):
            if words.casefold() != NO_RESPONSE:
                found[code] = words
            elif code in column.distinct:
                raise DataError(
                    f"In '{name}', {code} is labelled '{words}', which may be a result or a missing answer. List the "
                    "column in `data.as_written`, or the code in `data.missing_values`."
                )
    return found


def _as_indicator(column: TypedColumn, wanted: Wanted, notes: list[Note]) -> Analysed:
    """A column in which 1 would be taken for yes. Labels that say yes and no overrule their codes."""
    if column.says_yes_or_no and not column.yes_is_1:
        return Analysed(column.worded(), True, notes)
    if column.name in wanted.events and not column.says_yes_or_no:
        of_0, of_1 = (next((w for c, w in column.labels.items() if labels.as_number(c) == k), "") for k in (0, 1))
        require_event_labels(column.name, of_0, of_1)
    return Analysed(column.values, False, notes)
