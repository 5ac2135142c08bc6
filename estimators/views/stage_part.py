"""What every view of one decision needs."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from ..results.fit_tables import FitTables
from ..results.results import Results, StageResults
from ..results.statements import Statements
from ..results.tables.protection import secret_stages
from ..rules.stage_rule import StageRule

MOST_ROWS = 25  # in a figure; the tables hold the rest


@dataclass(frozen=True)
class StagePart:
    """A part of the report about one decision. A figure is None if it does not apply."""

    number: int  # counted from 1
    results: Results
    fit: FitTables
    say: Statements

    @cached_property
    def arms(self) -> list[str]:
        """The arms' names, with the reference first."""
        return [self._arm_name(arm) for arm in self._rule.arms]

    @property
    def _index(self) -> int:
        return self.number - 1

    @property
    def _stage(self) -> StageResults:
        return self.results.stages[self._index]

    @property
    def _rule(self) -> StageRule:
        return self.fit.rule.stage(self.number)

    @property
    def _direction(self) -> int:
        return self.results.cohort.outcome.direction

    @property
    def _n_imputations(self) -> int:
        return self.results.cohort.sampling.n_imputations

    @property
    def _size_is_secret(self) -> bool:
        return self.number in secret_stages(self.results)

    def _of_stage(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table["stage"] == self.number]

    def _named(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of terms, with the `name` that the reader sees for each."""
        pairs = list(zip(table["term"], table["arm"], strict=True))
        names = {(term, arm): self._with_arm(self.say.name(term), arm) for term, arm in set(pairs)}
        return table.assign(name=[names[pair] for pair in pairs])

    def _with_arm(self, name: str, arm: str) -> str:
        """A name, followed by its arm if there are several besides the reference."""
        return name if len(self.arms) == 2 else f"{name} ({self._arm_name(arm)})"

    def _arm_name(self, label: object) -> str:
        return self.say.arm(self.number, label)
