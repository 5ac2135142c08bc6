"""The patients of a validation: those who are eligible, are new to the rule, and can be scored by it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ....estimators.core.arrays import Flags
from ....estimators.core.errors import DataError, Rows, quoted
from ....estimators.core.steps import IN_PROCESS, InMemory
from ....estimators.data.build import reached_stages
from ....estimators.data.dataset import Dataset, Exclusion
from ....estimators.data.eligibility import count_reaching
from ....estimators.inference.frozen_rule import Advice
from ....estimators.pipeline import order
from ....estimators.pipeline.advising import as_advice, columns_at_fault, predict_stage
from ....estimators.pipeline.inputs import Settings
from ....estimators.rules.rule import Rule
from ....estimators.spec.specification import Specification
from .reading import NewData
from .recognising import Recognised

SAME_ID = "with the id of one of the run's patients"
SAME_VALUES = "identical to one of the run's patients"
UNSCORED = "that the rule cannot score"
_TRIMMED = "trimmed"
OTHER_IDS = "If these data number other patients in the same way, say so with --other-ids."


@dataclass(frozen=True, kw_only=True)
class Selection:
    """The rows to analyse, with the rule's advice for them."""

    dataset: Dataset
    advice: Advice
    columns_at_fault: list[str]  # in the rows that could not be scored
    n_unchecked: int  # rows that may be the run's own, for all that can be told
    rows: pd.DataFrame  # every eligible row: whose it is, and its advice or why it was left out

    def left_out(self, reason: str) -> int:
        """The number of rows that were left out for that reason."""
        return sum(exclusion.rows for exclusion in self.dataset.flow.exclusions if exclusion.reason == reason)


def select_patients(new: NewData, seen: Recognised, rule: Rule, settings: Settings) -> Selection:
    """Leave out the run's own patients, impute and trim as the plan asks, and leave out whom the rule cannot score."""
    specification, eligible = settings.specification, new.dataset.frame
    if (seen.by_id | seen.by_values).all():
        raise DataError(
            "The rule was fitted on every one of these patients, so they cannot validate it. Give later patients, or "
            f"another registry's. {OTHER_IDS if seen.by_id.any() else ''}".strip()
        )
    dataset = _without(new.dataset, seen.by_id, SAME_ID, specification)
    dataset = _without(dataset, seen.by_values[~seen.by_id], SAME_VALUES, specification)
    dataset = order.prepare(IN_PROCESS, InMemory(dataset), settings).load()

    prepared = dataset.frame
    reached = reached_stages(prepared, specification)
    stages = range(1, len(rule.stages) + 1)
    tables = [predict_stage(rule, stage, prepared, eligible, new.formula_inputs) for stage in stages]
    lacks_advice = tables[0]["recommended"].isna().to_numpy()
    unscored = prepared.index.isin(prepared.index[lacks_advice])  # with all of a row's imputed copies
    at_fault = columns_at_fault(rule, 1, tables[0][lacks_advice])
    if unscored.all():
        raise DataError(
            f"The rule can score none of these patients, because of {quoted(at_fault)}. "
            "Code those columns as the run's data did."
        )
    for stage in stages[1:]:
        _require_scored(rule, stage, tables[stage - 1], reached[stage - 1] & ~unscored, prepared.index)

    left_out = pd.Series(_TRIMMED, eligible.index, dtype="str").mask(eligible.index.isin(prepared.index))
    left_out[seen.by_id], left_out[seen.by_values], left_out[prepared.index[unscored]] = SAME_ID, SAME_VALUES, UNSCORED
    return Selection(
        dataset=_without(dataset, unscored, UNSCORED, specification),
        advice=as_advice(rule, [table[~unscored] for table in tables], [rows[~unscored] for rows in reached]),
        columns_at_fault=at_fault,
        n_unchecked=int((seen.unchecked & left_out.isna()).sum()),
        rows=_rows_table(eligible.assign(left_out=left_out), specification, tables, reached, prepared.index),
    )


def _without(dataset: Dataset, rows: Flags, reason: str, specification: Specification) -> Dataset:
    """The dataset less some rows, with a line for them in its cohort flow."""
    if not rows.any():
        return dataset
    frame = dataset.frame
    exclusions = *dataset.flow.exclusions, Exclusion(reason, frame.index[rows].nunique())
    n_reaching = count_reaching(reached_stages(frame, specification), ~rows & ~frame.index.duplicated())
    flow = replace(dataset.flow, exclusions=exclusions, n_reaching=n_reaching)
    return replace(dataset, table=InMemory(frame[~rows]), flow=flow)


def _require_scored(rule: Rule, stage: int, table: pd.DataFrame, rows: Flags, file_rows: pd.Index) -> None:
    unscored = table["recommended"].isna().to_numpy() & rows
    if unscored.any():
        raise DataError(
            f"At stage {stage} the rule cannot score ",
            Rows(file_rows[unscored].nunique()),
            f", because of {quoted(columns_at_fault(rule, stage, table[unscored]))}. Leaving them out would select "
            "patients by what happened after their first treatment. Code those columns as the run's data did.",
        )


def _rows_table(
    eligible: pd.DataFrame,
    specification: Specification,
    tables: list[pd.DataFrame],
    reached: list[Flags],
    file_rows: pd.Index,
) -> pd.DataFrame:
    """A line for each stage that a row was scored at, and one for a row that was left out before."""
    first_copy = ~file_rows.duplicated()
    by_stage = [
        table[["recommended", "note"]].astype("str").set_axis(file_rows).assign(stage=stage)[rows & first_copy]
        for stage, (table, rows) in enumerate(zip(tables, reached, strict=True), 1)
    ]
    identifiers = [name for name in (specification.id, specification.time) if name]
    table = eligible[[*identifiers, "left_out"]].join(pd.concat(by_stage))
    return table.assign(stage=np.nan_to_num(table["stage"], nan=1).astype(np.int64)).reset_index()
