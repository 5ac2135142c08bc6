"""One decision's nuisance models, overlap and balance, shaped for the template."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import effective_sample_size
from ..core.rounding import rounded_count
from ..results.statements import Statements
from . import figures
from .canvas import Picture
from .stage_part import MOST_ROWS, StagePart


class OverlapView(StagePart):
    """Whether the arms can be compared."""

    @property
    def nuisance_models(self) -> list[dict[Any, Any]]:
        """The models that were chosen from the data, each with its `name`."""
        table = self._of_stage(self.fit.nuisance_models)
        rows = table[table["simple_explains"].notna() | table["model"].str.endswith("hazard")].to_dict("records")
        names = [self._with_arm("Propensity", row["arm"]) if pd.notna(row["arm"]) else row["model"] for row in rows]
        return [row | {"name": name} for row, name in zip(rows, names, strict=True)]

    @property
    def regions(self) -> list[dict[Any, Any]]:
        """The unsupported regions, each with its `arm_name` and `where` it is."""
        rows = self._of_stage(self.fit.support).to_dict("records")
        return [
            row | {"arm_name": self._arm_name(row["arm"]), "where": found.region.describe(self.say.name)}
            for row, found in zip(rows, self._stage.overlap.unsupported, strict=True)
        ]

    @cached_property
    def shape_balance(self) -> pd.DataFrame:
        """The squares and steps, the least balanced first."""
        return self._of_stage(self.fit.shape_balance).sort_values("weighted", key=abs, ascending=False)

    @property
    def effective_sample_size(self) -> float:
        """That of the weights in the fit; NaN if it is suppressed."""
        if self._size_is_secret:
            return np.nan  # with equal weights it is the count itself
        return float(rounded_count(effective_sample_size(self._stage.fit.weights) / self._n_imputations))

    @property
    def figure(self) -> Picture | None:
        """The distribution of the propensity in each arm."""
        return overlap_figure(self.say, self.number)

    @cached_property
    def balance(self) -> pd.DataFrame:
        """Each term's worst imbalance over the arms, the worst term first."""
        table = self._of_stage(self.fit.balance).set_index("term")[["unweighted", "weighted"]].abs().dropna()
        table = table.groupby("term", sort=False).max()
        table = table.loc[table.max(axis=1).sort_values(ascending=False).index]
        return table.assign(name=[self.say.name(term) for term in table.index])

    @property
    def balance_figure(self) -> Picture | None:
        """The least balanced terms, before and after weighting."""
        return None if self.balance.empty else figures.balance(self.balance.head(MOST_ROWS))


def overlap_figure(say: Statements, stage: int) -> Picture | None:
    """The distribution of a stage's propensity in each arm, unless it is the same for everybody."""
    results, index = say.results, stage - 1
    propensity = results.overlap(index).propensity
    if not np.ptp(propensity, axis=1).any():
        return None
    cohort = results.cohort
    received = cohort.stages[index].arm
    arms = [say.arm(stage, arm) for arm in cohort.stages[index].arms]
    return figures.overlap(propensity, received, arms, results.disclosure.threshold, cohort.sampling.n_imputations)
