"""Adding a plan's derived columns to an extract, and noting how its columns are coded for the rule to keep."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from ...estimators.columns.faults import Fault
from ...estimators.core.errors import DataError, PlanError, suggestion
from ...estimators.derive import Derivations
from ...estimators.rules.codebook import Coding
from ..reading import Extract, Wanted
from ..reading.value_labels import as_analysed


def with_derived(extract: Extract, formulas: Mapping[str, str], uses: Wanted) -> tuple[Extract, dict[str, list[Fault]]]:
    """The extract with its derived columns, and the faults that left each missing in some rows."""
    if not formulas:
        return extract, {}
    derivations = Derivations(formulas)
    for name in formulas:
        if name in extract.header:
            raise PlanError(f"`derive` makes '{name}', which the data have already. Give it another name.")
        for source in derivations.direct_inputs(name):
            if source not in extract.frame and source not in formulas:
                hint = suggestion(source, [*extract.header, *formulas]) or " If it is a word, put it in quotes."
                raise DataError(f"The formula of '{name}' uses '{source}', which is not a column.{hint}")
    inputs = {name: extract.typed(name) for name in derivations.sources_of(formulas)}
    derived = derivations.apply(derivations.needed_for(formulas), inputs)
    is_empty = extract.frame.isna().all(axis=1) & (len(extract.frame.columns) > 1)  # and so it stays
    typed = {name: replace(column, values=column.values.mask(is_empty)) for name, column in derived.columns.items()}
    analysed = {name: as_analysed(column, uses, as_written=False) for name, column in typed.items()}
    labelled = {name: column for name, column in typed.items() if column.labels}
    extract = replace(
        extract,
        frame=extract.frame.assign(**{name: analysed[name].values for name in formulas}),
        header=[*extract.header, *formulas],
        notes=(*extract.notes, *derived.notes, *(note for each in analysed.values() for note in each.notes)),
        codes=extract.codes.assign(**{name: column.values for name, column in labelled.items()}),
        labels=extract.labels | {name: dict(column.labels) for name, column in labelled.items()},
        worded=(*extract.worded, *(name for name in formulas if analysed[name].worded)),
    )
    return extract, derived.faults


def codebook_of(extract: Extract, rows: pd.Index, formulas: Mapping[str, str]) -> dict[str, Coding]:
    """How the labelled columns and the formulas' inputs are coded in some rows, counted from 1."""
    derivations = Derivations(formulas)
    codebook = {}
    for name in dict.fromkeys([*extract.labels, *extract.missing, *derivations.sources_of(formulas)]):
        whole = extract.typed(name)
        column = replace(whole, values=whole.values.iloc[rows - 1], was_category=whole.is_category or whole.is_words)
        coding = Coding.of(column, name in extract.worded, derivations)
        if coding != Coding():
            codebook[name] = coding
    return codebook
