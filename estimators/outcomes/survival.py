"""Times to an event. A policy's value is the restricted mean survival time (RMST) up to a horizon."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from ..core.errors import DataError
from ..core.numbers import as_numbers, neither_zero_nor_one, refuse_rows
from ..numerics.families import GAUSSIAN
from ..spec.specification import Outcome
from ..terms import Columns
from .base import Arms, Domain, OutcomeData
from .kaplan_meier import Survival


@dataclass(frozen=True, kw_only=True)
class SurvivalOutcome(OutcomeData):
    """A right-censored time. `y` is the time up to the horizon, which IPCW makes a regression's response."""

    family = GAUSSIAN
    domain = Domain(negative_remedy="A time cannot be; check the start date.")
    happens_once = True

    survival: Survival

    @classmethod
    def _from_values(cls, table: Columns, declared: Outcome, y: Floats, observed: Flags | None) -> Self:
        assert declared.event is not None and declared.horizon is not None
        event = as_numbers(table[declared.event], yes_no=True)
        fault = f"The event '{declared.event}' is neither 0 nor 1"
        refuse_rows(neither_zero_nor_one(event), fault, "Code censoring as 0.")
        survival = Survival(y, event == 1, declared.horizon)
        return cls(declared=declared, y=np.minimum(y, declared.horizon), observed=observed, survival=survival)

    def require_follow_up(self, arms: Arms) -> None:
        for arm, label in enumerate(arms.labels):
            in_arm = self.survival.take(arms.received == arm)
            if in_arm.time.max() < in_arm.horizon:
                raise DataError(
                    f"The horizon, {in_arm.horizon:g}, is past all follow-up in arm '{label}', where a tenth of "
                    f"patients are followed to about {np.quantile(in_arm.time, 0.9):.2g}. Choose an earlier horizon."
                )
            if not in_arm.event.any():
                raise DataError(f"There are no events in {arms.name(arm)}. Check '{self.declared.event}'.")

    @property
    def complete(self) -> bool:
        return False

    @property
    def events(self) -> Flags:
        return self.survival.event

    def take(self, rows: Ints) -> Self:
        return replace(super().take(rows), survival=self.survival.take(rows))

    def mean(self, rows: Flags, weights: Floats, ipcw: Floats) -> float:
        """The Kaplan-Meier restricted mean, which allows for censoring by itself."""
        return self.survival.take(rows).restricted_mean(weights[rows]) if rows.any() else np.nan
