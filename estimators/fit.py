"""A finished analysis, as Python users and the report see it."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from . import tables
from .records import Note
from .results import Results
from .rule import Rule, StageRule, Table
from .specification import Specification
from .statements import Statements, number
from .verdict import Verdict, judge


class Fit:
    """The rule, its tables and its warnings. Effects are of each arm against the reference."""

    def __init__(self, results: Results, specification: Specification | None = None) -> None:
        self._results = results
        cohort, method = results.cohort, results.method
        stages = enumerate(results.stages)
        self.rule = Rule(
            method=method.name,
            variant=method.variant_name,
            outcome=cohort.outcome,
            scale=cohort.family.scale,
            id=specification and specification.id,
            time=specification and specification.time,
            lags=tuple(specification.lags(()) if specification and specification.time else ()),
            stages=tuple(StageRule.of(cohort.at_stage(k).stages[0], stage.fit.refit) for k, stage in stages),
        )
        self.n_rows = len(cohort)
        self.warnings: tuple[Note, ...] = results.notes

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        return tables.coefficient_table(self._results)

    @cached_property
    def bootstrap(self) -> pd.DataFrame:
        return tables.bootstrap_table(self._results)

    @cached_property
    def path(self) -> pd.DataFrame:
        return tables.path_table(self._results)

    @cached_property
    def value(self) -> pd.DataFrame:
        """Cross-fitted values and gains; empty if no folds were asked for."""
        return tables.value_table(self._results)

    @cached_property
    def subgroups(self) -> pd.DataFrame:
        return tables.subgroup_table(self._results)

    @cached_property
    def balance(self) -> pd.DataFrame:
        return tables.balance_table(self._results)

    @cached_property
    def details(self) -> pd.DataFrame:
        """Figures of the method's own, such as the fitted correlation between visits."""
        return tables.details_table(self._results)

    @cached_property
    def allocation(self) -> pd.DataFrame:
        return tables.allocation_table(self._results)

    @property
    def selected(self) -> list[str]:
        """The modifiers in the rule, at any stage and for any arm."""
        return list(dict.fromkeys(name for stage in self.rule.stages for name in stage.encoding.names))

    @cached_property
    def verdict(self) -> Verdict:
        stages = range(len(self.rule.stages))
        return judge(self.value, any(np.ptp(self._results.recommended(index)) > 0 for index in stages))

    def recommend(self, patients: Table, stage: int = 1) -> pd.Series:
        """The best arm for each patient, in the data's own labels."""
        return self.rule.recommend(patients, stage)

    def benefit(self, patients: Table, stage: int = 1) -> pd.Series:
        """How much better than the reference the best other arm is, on the link scale."""
        return self.rule.benefit(patients, stage)

    def effects(self, patients: Table, stage: int = 1) -> pd.DataFrame:
        """Each arm's effect against the reference, on the link scale."""
        return self.rule.effects(patients, stage)

    def _statements(self, labels: Mapping[str, str] | None = None) -> Statements:
        results = self._results
        precision = float(results.cohort.y.std() / np.sqrt(self.n_rows))
        digits = []
        for index, stage in enumerate(results.stages):
            largest = np.abs(results.decision(index).stage.modifiers).max(axis=0)
            # Terms far from zero, such as a calendar year, cancel against the intercept and lose digits.
            reach, spread = np.abs(stage.fit.refit.score.coef[:, 1:]) @ largest, results.effects(index)[1:].std(axis=1)
            digits.append(4 + int(np.log10(np.max(reach / np.maximum(spread, 1e-300), initial=5) / 5)))
        level = results.inference.level
        return Statements(self.rule, self.allocation, self.verdict, level, precision, tuple(digits), labels or {})

    def summary(self) -> str:
        say, method, outcome = self._statements(), self._results.method, self.rule.outcome
        lines = [
            f"{method.title}, {method.variant_name} variant",
            f"{self.n_rows:,} rows; {outcome.type} outcome '{outcome.column}', {outcome.better} is better",
        ]
        shown = ["arm", "term", "selected", "estimate", "full_estimate", "full_low", "full_high"]
        shown += ["selection_rate"] if self._results.replicates else []
        for stage, rule in enumerate(self.rule.stages, 1):
            rows = self.coefficients.loc[self.coefficients["stage"] == stage, shown]
            lines += [
                "",
                f"{f'Stage {stage}' if len(self.rule.stages) > 1 else 'Rule'}: {say.rule_sentence(stage)}",
                f"Effects are {self.rule.scale}s against {say.arm(stage, rule.arms[0])}.",
                rows.to_string(index=False, float_format=number, na_rep=""),
            ]
        if self.verdict.gain:
            lines += ["", say.gain_sentence(), f"{say.verdict_sentence()}."]
        elif not self._results.inference.folds:
            lines += ["", "To estimate the rule's gain, fit with inference={'folds': 5}."]
        return "\n".join([*lines, *(f"Warning, {note}" for note in self.warnings)])

    def __repr__(self) -> str:
        return f"<Fit of {self.rule.method} on {self.n_rows:,} rows; selected {self.selected}>"
