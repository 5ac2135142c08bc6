"""Which of a validation's rows are of patients that the rule was fitted on."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....estimators.columns import labels
from ....estimators.core.arrays import Flags
from ....estimators.spec.specification import Specification

# Of the run's rows, the share that may have a twin among them. A new patient has one by chance about as often.
_MOST_TWINS = 0.01
_IN_PLACE = 0.95  # of the run's rows; a few may have been corrected
_ROUNDING = 0.1  # standard deviations: ages in whole years are well within it
_SIGNIFICANT_BITS = 17  # five digits, which survive single precision and most exports


class Recognised(NamedTuple):
    """Each is a flag per new row."""

    by_id: Flags
    by_values: Flags  # and not by id
    unchecked: Flags  # neither way could tell


def recognise(
    new: pd.DataFrame, of_new: Specification, fitted: pd.DataFrame, of_fitted: Specification, other_ids: bool
) -> Recognised:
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
    return Recognised(by_id, by_values & ~by_id, unchecked & ~by_values & (not ids_are_shared))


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
