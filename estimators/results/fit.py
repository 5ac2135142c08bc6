"""A finished analysis, as Python users and the report see it."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from ..core.notes import Note
from ..rules.rule import Rule, StageRule, Table
from ..rules.thresholds import number
from ..spec.specification import Specification
from . import tables
from .results import Results
from .statements import Statements
from .tables.protection import protected
from .verdict import Verdict, verdict_from_values


def _table(make: Callable[[Results], pd.DataFrame]) -> "cached_property[pd.DataFrame]":
    table = cached_property(lambda fit: protected(str(table.attrname), make(fit._results), fit._results))
    return table


class Fit:
    """The rule, its tables and its warnings. Effects are of each arm against the reference."""

    coefficients = _table(tables.coefficient_table)
    value = _table(tables.value_table)
    subgroups = _table(tables.subgroup_table)
    calibration = _table(tables.calibration_table)
    targeting = _table(tables.targeting_table)
    heterogeneity = _table(tables.heterogeneity_table)
    sensitivity = _table(tables.sensitivity_table)
    comparison = _table(tables.comparison_table)
    path = _table(tables.path_table)
    bootstrap = _table(tables.bootstrap_table)
    balance = _table(tables.balance_table)
    allocation = _table(tables.allocation_table)
    profile = _table(tables.profile_table)
    enhanced = _table(tables.enhanced_table)
    survival = _table(tables.survival_table)
    score = _table(tables.score_table)
    details = _table(tables.details_table)

    def __init__(
        self, results: Results, specification: Specification | None = None, notes: tuple[Note, ...] = ()
    ) -> None:
        self._results = results
        cohort, method = results.cohort, results.method
        stages = enumerate(results.stages)
        self.rule = Rule(
            method=method.name,
            variant=method.variant_name,
            outcome=cohort.outcome,
            scale=method.scale(cohort),
            id=specification and specification.id,
            time=specification and specification.time,
            lags=tuple(specification.lags(()) if specification and specification.time else ()),
            stages=tuple(StageRule.of(cohort.at_stage(k).stages[0], stage.fit.refit) for k, stage in stages),
        )
        self.n_rows = len(cohort) // cohort.copies
        self.warnings = tuple(
            Note(note.name, results.disclosure.in_text(note.message)) for note in notes + results.notes
        )

    @property
    def patient_effects(self) -> pd.Series | None:
        """For a benefit score: the effect that each fitted patient's score stands for, named for its scale."""
        effect, results = self._results.stages[0].fit.refit.effect, self._results
        return None if effect is None else pd.Series(effect, name=results.method.effect_scale(results.cohort))

    @property
    def selected(self) -> list[str]:
        """The modifiers in the rule, at any stage and for any arm."""
        return list(self._results.selected)

    @cached_property
    def verdict(self) -> Verdict:
        stages = range(len(self.rule.stages))
        return verdict_from_values(self.value, any(np.ptp(self._results.recommended(index)) > 0 for index in stages))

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
            modifiers = results.decision(index).stage.modifiers
            largest = np.maximum(modifiers.max(axis=0), -modifiers.min(axis=0))
            # Terms far from zero, such as a calendar year, cancel against the intercept and lose digits.
            reach, spread = np.abs(stage.fit.refit.blip.coef[:, 1:]) @ largest, results.effects(index)[1:].std(axis=1)
            digits.append(4 + int(np.log10(np.max(reach / np.maximum(spread, 1e-300), initial=5) / 5)))
        level = results.inference.level
        return Statements(
            self.rule,
            tables.allocation_table(results),
            self.verdict,
            level,
            precision,
            tuple(digits),
            results.method.capacity,
            labels or {},
        )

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
                f"Scale: {self.rule.scale} against {say.arm(stage, rule.arms[0])}.",
                rows.to_string(index=False, float_format=number, na_rep=""),
            ]
        if self.verdict.gain:
            lines += ["", say.gain_sentence(), f"{say.verdict_sentence()}."]
        elif not self._results.inference.folds:
            lines += ["", "To estimate the rule's gain, fit with inference={'folds': 5}."]
        return "\n".join([*lines, *(f"Warning, {note}" for note in self.warnings)])

    def __repr__(self) -> str:
        return f"<Fit of {self.rule.method} on {self.n_rows:,} rows; selected {self.selected}>"
