"""Long data: one row per visit. Times, their order within a patient, and lagged columns."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..core import labels
from ..core.arrays import Flags, Floats, Ints
from ..terms.grammar import Lag


@dataclass(frozen=True)
class Visits:
    patient: Ints
    step: Ints  # the visit's time, in whole usual gaps since the patient's first visit

    def take(self, rows: Ints, copy: Ints | None = None) -> "Visits":
        """`copy` numbers the units of a resample, so that each copy of a patient is a patient of their own."""
        patient = self.patient[rows]
        return Visits(patient if copy is None else copy * (self.patient.max() + 1) + patient, self.step[rows])


def as_times(column: pd.Series) -> Floats:
    """Numbers as they are, and dates as days. NaN where an entry is neither; only ISO text is taken for a date."""
    if labels.is_numeric(column):
        return labels.as_floats(column)
    if column.dtype.kind != "M":
        numbers = pd.to_numeric(column.astype("str"), errors="coerce")
        if numbers.notna().sum() > column.notna().sum() / 2:
            return labels.as_floats(numbers)
    dates = pd.to_datetime(column, errors="coerce", format="ISO8601", utc=True)
    return labels.as_floats((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1))


@dataclass(frozen=True)
class VisitOrder:
    """Rows in order of patient and time. Rows that lack either are left out."""

    patient: Ints
    time: Floats
    order: Ints
    earlier: Ints  # in that order: how many visits the patient had before

    @classmethod
    def of(cls, patient: pd.Series, time: pd.Series) -> "VisitOrder":
        codes, times = labels.factorize(patient)[0], as_times(time)
        order = np.lexsort((times, codes))
        order = order[(codes[order] >= 0) & np.isfinite(times[order])]
        return cls(codes, times, order, np.arange(len(order)) - codes[order].searchsorted(codes[order]))

    @property
    def repeated(self) -> Flags:
        """Rows that share their patient and time with another."""
        same = (np.diff(self.time[self.order]) == 0) & (self.earlier[1:] > 0)
        repeated = np.zeros(len(self.time), bool)
        repeated[self.order[1:][same]] = repeated[self.order[:-1][same]] = True
        return repeated

    def visits(self) -> Visits:
        """The usual gap is the median one, so that the unit of time does not matter."""
        gaps = np.diff(self.time[self.order], prepend=0) * (self.earlier > 0)
        usual = np.quantile(gaps[gaps > 0], 0.5, method="lower") if gaps.any() else 1
        elapsed = np.where(gaps > 0, np.clip(np.floor(gaps / usual + 0.5 + 1e-9), 1, 1e6), 0).cumsum()
        step = np.empty(len(self.order), np.int64)
        step[self.order] = elapsed - elapsed[np.arange(len(elapsed)) - self.earlier]
        return Visits(self.patient, step)

    def lagged(self, frame: pd.DataFrame, lags: Iterable[Lag]) -> tuple[pd.DataFrame, Flags]:
        """The frame with its lagged columns, and the rows that come too early to have them all."""
        columns, too_early = {}, np.zeros(len(frame), bool)
        for lag in lags:
            source, early = np.full(len(frame), -1), np.zeros(len(frame), bool)
            source[self.order] = np.where(self.earlier >= lag.visits, np.roll(self.order, lag.visits), -1)
            early[self.order] = self.earlier < lag.visits
            values = frame[lag.source].iloc[source].set_axis(frame.index).where(source >= 0)
            if frame[lag.source].dtype.kind == "b":
                values = values.astype(float)
            if lag.first is None:
                too_early |= early
            else:
                plain = labels.is_numeric(values) and not isinstance(lag.first, str)
                values = (values if plain else values.astype(object)).mask(early, lag.first).infer_objects()
            columns[lag.name] = values
        return frame.assign(**columns), too_early
