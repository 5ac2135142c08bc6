"""The patients of a validation: those who are eligible, are new to the rule, and can be scored by it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....estimators.columns import labels
from ....estimators.core.arrays import Flags
from ....estimators.core.errors import DataError, Rows, quoted
from ....estimators.core.steps import IN_PROCESS, InMemory
from ....estimators.evaluation.cross_fitting import Advice
from ....estimators.history.build import reached_stages
from ....estimators.history.dataset import Dataset, Exclusion, count_reaching
from ....estimators.pipeline import order
from ....estimators.pipeline.advising import as_advice, columns_at_fault, predict_stage
from ....estimators.pipeline.inputs import Settings
from ....estimators.rules.rule import Rule
from ....estimators.spec.specification import Specification
from .inputs import NewData

# Of the run's rows, the share that may have a twin among them. A new patient has one by chance about as often.
_MOST_TWINS = 0.01
_IN_PLACE = 0.95  # of the run's rows; a few may have been corrected
_ROUNDING = 0.1  # standard deviations: ages in whole years are well within it
_SIGNIFICANT_BITS = 17  # five digits, which survive single precision and most exports


class RepeatPatients(NamedTuple):
    """Which of the new rows are of the run's own patients: a flag per row for each way of telling."""

    by_id: Flags
    by_values: Flags  # and not by id
    unchecked: Flags  # neither way could tell


def recognise(
    new: pd.DataFrame, of_new: Specification, fitted: pd.DataFrame, of_fitted: Specification, other_ids: bool
) -> RepeatPatients:
    """Rows are known by their patient's id, and by their values, since an extract may be given new ids."""
    fitted = fitted[~fitted.index.duplicated()]  # one of any imputed copies
    by_id = np.zeros(len(new), bool)
    new_id, fitted_id = of_new.id, of_fitted.id
    if new_id and fitted_id and not other_ids:
        by_id = _spelt_alike(new[new_id]).isin(_spelt_alike(fitted[fitted_id])).to_numpy()

    # Covariates come first: outcomes may have been brought up to date, and leaving rows out by them is a bias.
    first_stage = of_fitted.first_stages(fitted.columns)
    covariates = [name for name in of_fitted.covariates(fitted.columns) if first_stage[name] == 0]
    outcome = of_fitted.outcome
    later = [of_fitted.stages[0].treatment.column, outcome.column, outcome.event, outcome.exposure]
    by_values, unchecked = np.zeros(len(new), bool), np.ones(len(new), bool)
    for names in (covariates, [*covariates, *later]):
        shared = [name for name in names if name and name in new]
        by_values[unchecked], unchecked[unchecked] = _twins(new[unchecked], fitted, shared)
    ids_are_shared = by_id.any()  # otherwise they may have been issued afresh, and tell nothing
    if not ids_are_shared:
        in_place = _in_the_same_places(new, fitted, [name for name in (*covariates, later[0]) if name and name in new])
        if in_place.any():  # the run's own file, with any later patients added at its end
            by_values, unchecked = by_values | in_place, np.zeros(len(new), bool)
    if new_id and of_new.time:  # one visit gives the patient away
        by_values = new[new_id].isin(new[new_id][by_values]).to_numpy()
    return RepeatPatients(by_id, by_values & ~by_id, unchecked & ~by_values & (not ids_are_shared))


def _spelt_alike(ids: pd.Series) -> pd.Series:
    """Formats differ over 7, 7.0 and 007."""
    codes, found, _ = labels.factorize(ids)
    spellings = pd.Series([labels.loose_text(label) for label in found], dtype="str")
    return spellings.str.replace(r"^0*(\d+?)(?:\.0*)?$", r"\1", regex=True).iloc[codes]


def _twins(new: pd.DataFrame, fitted: pd.DataFrame, columns: Sequence[str]) -> tuple[Flags, Flags]:
    """The new rows that equal one of the run's in whichever of the columns they have; and those too plain to tell.

    Gaps are passed over, because the run stores what it imputed in them.
    """
    found, too_plain = np.zeros(len(new), bool), np.ones(len(new), bool)
    if new.empty or not columns:
        return found, too_plain
    new_hashes, fitted_hashes = (np.array([_hashes(frame[name]) for name in columns]) for frame in (new, fitted))
    patterns, pattern_of_row = np.unique(new[list(columns)].notna().to_numpy(), axis=0, return_inverse=True)
    for number, known in enumerate(patterns):
        fitted_rows = pd.Series(fitted_hashes[known].sum(axis=0))
        if fitted_rows.duplicated(keep=False).mean() <= _MOST_TWINS:
            rows = pattern_of_row.ravel() == number  # numpy 2.0.0 gives it a second axis
            found[rows] = pd.Series(new_hashes[:, rows][known].sum(axis=0)).isin(fitted_rows)
            too_plain[rows] = False
    return found, too_plain


def _in_the_same_places(new: pd.DataFrame, fitted: pd.DataFrame, columns: Sequence[str]) -> Flags:
    """The rows at the run's own places in the file, if nearly all of the run's rows are still there; otherwise none."""
    places = new.index.intersection(fitted.index)
    now, then = new.loc[places], fitted.loc[places]
    agree = np.all([_alike(now[name], then[name]) | now[name].isna() for name in columns], axis=0)
    return new.index.isin(places) & (agree.sum() >= _IN_PLACE * len(fitted))


def _alike(now: pd.Series, then: pd.Series) -> Flags:
    """Whether each value is as it was, but for any rounding."""
    if labels.is_numeric(now) and labels.is_numeric(then) and len(then):
        before = labels.as_floats(then)
        return np.abs(labels.as_floats(now) - before) <= _ROUNDING * np.nanstd(before)
    return _hashes(now) == _hashes(then)


def _hashes(column: pd.Series) -> np.ndarray:
    """A hash of each value with its column's name, the same in any format."""
    if labels.is_numeric(column):
        fraction, exponent = np.frexp(labels.as_floats(column).astype(np.float32).astype(float))
        values = np.ldexp(np.round(fraction * 2**_SIGNIFICANT_BITS), exponent) + 0.0  # which turns -0.0 into 0.0
    else:
        codes, found, _ = labels.factorize(column)
        values = np.array([*map(labels.loose_text, found), ""], object)[codes]
    of_name = pd.util.hash_array(np.array([str(column.name)], object))
    return pd.util.hash_array(pd.util.hash_array(values) ^ of_name)


SAME_ID = "with the id of one of the run's patients"
SAME_VALUES = "identical to one of the run's patients"
UNSCORED = "that the rule cannot score"
_TRIMMED = "trimmed"
OTHER_IDS = "If these data number other patients in the same way, say so with --other-ids."


@dataclass(frozen=True, kw_only=True)
class ValidationPatients:
    """The rows to analyse, with the rule's advice for them."""

    dataset: Dataset
    advice: Advice
    columns_at_fault: list[str]  # in the rows that could not be scored
    n_unchecked: int  # rows that may be the run's own, for all that can be told
    rows: pd.DataFrame  # every eligible row: whose it is, and its advice or why it was left out

    def left_out(self, reason: str) -> int:
        """The number of rows that were left out for that reason."""
        return sum(exclusion.rows for exclusion in self.dataset.flow.exclusions if exclusion.reason == reason)


def select_patients(new: NewData, seen: RepeatPatients, rule: Rule, settings: Settings) -> ValidationPatients:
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
    at_fault = columns_at_fault(tables[0][lacks_advice])
    if unscored.all():
        raise DataError(
            f"The rule can score none of these patients, because of {quoted(at_fault)}. "
            "Code those columns as the run's data did."
        )
    for stage in stages[1:]:
        _require_scored(stage, tables[stage - 1], reached[stage - 1] & ~unscored, prepared.index)

    left_out = pd.Series(_TRIMMED, eligible.index, dtype="str").mask(eligible.index.isin(prepared.index))
    left_out[seen.by_id], left_out[seen.by_values], left_out[prepared.index[unscored]] = SAME_ID, SAME_VALUES, UNSCORED
    return ValidationPatients(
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


def _require_scored(stage: int, table: pd.DataFrame, rows: Flags, file_rows: pd.Index) -> None:
    unscored = table["recommended"].isna().to_numpy() & rows
    if unscored.any():
        raise DataError(
            f"At stage {stage} the rule cannot score ",
            Rows(file_rows[unscored].nunique()),
            f", because of {quoted(columns_at_fault(table[unscored]))}. Leaving them out would select "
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
