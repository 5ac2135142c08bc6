"""Entries that a bound or a formula cannot read. They count even in rows that `missing: drop` would leave out."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ...estimators.columns.faults import Fault, merged
from ...estimators.columns.typed_column import TypedColumn
from ...estimators.core.arrays import Flags
from ...estimators.data.build import reached_stages
from ...estimators.data.eligibility import select_eligible
from ...estimators.derive import Derivations
from ...estimators.spec.specification import Missing, Specification
from .checks import Check

DerivedFaults = Mapping[str, list[Fault]]  # by derived column


def check_entries(
    frame: pd.DataFrame,
    specification: Specification,
    typed: Mapping[str, TypedColumn],
    derived_faults: DerivedFaults,
    derivations: Derivations,
) -> list[Check]:
    """A check for each kind of unreadable entry, among the patients who may be eligible."""
    criteria = [criterion for criterion in specification.eligibility if criterion.column in typed]
    faults = [fault for criterion in criteria for fault in criterion.faults(typed[criterion.column])]
    faults += _where_needed(derived_faults, derivations, frame, specification)
    if any(fault.rows.any() for fault in faults):
        may_be_eligible = _may_be_eligible(frame, specification, typed, derived_faults)
        faults = [fault._replace(rows=fault.rows & may_be_eligible) for fault in faults]
    return [Check.of_fault(fault) for fault in merged(faults)]


def _where_needed(
    derived_faults: DerivedFaults, derivations: Derivations, frame: pd.DataFrame, specification: Specification
) -> Iterator[Fault]:
    """The faults of derived columns, in the rows that reached the first stage that uses each."""
    reached = reached_stages(frame, specification)
    first_stage = specification.first_stages(frame.columns)
    only_inputs = {name for inputs in derivations.inputs.values() for name in inputs} - set(first_stage)
    for name, faults in derived_faults.items():
        if name not in only_inputs:  # whose faults are those of the columns that read them
            yield from (fault._replace(rows=fault.rows & reached[first_stage.get(name, 0)]) for fault in faults)


def _may_be_eligible(
    frame: pd.DataFrame, specification: Specification, typed: Mapping[str, TypedColumn], derived_faults: DerivedFaults
) -> Flags:
    """The rows that are not excluded by anything that could be read."""
    doubtful = [criterion for criterion in specification.eligibility if derived_faults.get(criterion.column)]
    others = tuple(criterion for criterion in specification.eligibility if criterion not in doubtful)
    keeping = specification.model_copy(update={"missing": Missing(), "eligibility": others})
    rows = np.isin(np.arange(1, len(frame) + 1), select_eligible(frame, keeping, typed).frame.index)
    for criterion in doubtful:
        is_unreadable = np.any([fault.rows for fault in derived_faults[criterion.column]], axis=0)
        rows &= is_unreadable | ~criterion.excludes(typed[criterion.column])
    return rows
