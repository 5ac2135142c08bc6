"""A finished analysis, as Python users and the report see it."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from ..core.notes import Note
from ..data.cohort import StageData
from ..methods.step_results import Refit
from ..rules.rule import Rule, StageRule, Table
from ..rules.thresholds import number
from ..spec.specification import Specification
from . import tables
from .results import Results
from .statements import Statements
from .tables.protection import protected
from .verdict import Verdict, verdict_from_values


class Fit:
    """An estimated rule, with its tables and its warnings. An estimator's `fit` makes one.

    Effects are of each arm against the reference. Tables hold aggregates only; one that does not apply is empty.

    Attributes
    ----------
    rule : Rule
        The rule as plain data, which is all that `recommend` needs.
    n_rows : int
        The number of rows analysed.
    warnings : tuple of Note
        Whatever was dropped, clipped, imputed or left unconverged.
    """

    def __init__(
        self, results: Results, specification: Specification | None = None, notes: tuple[Note, ...] = ()
    ) -> None:
        self._results = results
        self.rule = _rule(results, specification)
        self.n_rows = results.cohort.n_records
        self.warnings: tuple[Note, ...] = results.disclosure.suppressed(notes + results.notes)

    # The rule

    @property
    def selected(self) -> list[str]:
        """The modifiers in the rule, at any stage and for any arm."""
        return list(self._results.selected)

    def recommend(self, patients: Table, stage: int = 1) -> pd.Series:
        """The best arm for each patient, in the data's own labels."""
        return self.rule.recommend(patients, stage)

    def benefit(self, patients: Table, stage: int = 1) -> pd.Series:
        """How much better than the reference the best other arm is, on the link scale."""
        return self.rule.benefit(patients, stage)

    def effects(self, patients: Table, stage: int = 1) -> pd.DataFrame:
        """Each arm's effect against the reference, on the link scale."""
        return self.rule.effects(patients, stage)

    def predict(self, patients: Table, stage: int = 1) -> pd.DataFrame:
        """Each patient's `recommended` arm and `benefit`, with a `note` on rows that `recommend` would refuse."""
        return self.rule.predict(patients, stage)

    @property
    def patient_effects(self) -> pd.Series | None:
        """For a benefit score: the effect that each fitted patient's score stands for, named for its scale."""
        results = self._results
        effect = results.stages[0].fit.refit.effect
        return None if effect is None else pd.Series(effect, name=results.method.effect_scale(results.cohort))

    @cached_property
    def verdict(self) -> Verdict:
        """Whether the rule beats every single treatment in held-out patients, and its gain over the best one."""
        stages = range(len(self.rule.stages))
        return verdict_from_values(self.value, any(np.ptp(self._results.recommended(index)) > 0 for index in stages))

    # The tables

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """Blip coefficients on the link scale: one row per `stage`, `arm` and `term`.

        `estimate` is the rule's. The `full_` columns come from the model with every candidate, and the `split_` ones
        from the half of the patients that had no part in the selection. `selection_rate` is the bootstrap's.
        """
        return self._table("coefficients", tables.coefficient_table)

    @cached_property
    def value(self) -> pd.DataFrame:
        """The cross-fitted AIPW mean outcome under each `policy`, then the rule's gain over each of the others."""
        return self._table("value", tables.value_table)

    @cached_property
    def subgroups(self) -> pd.DataFrame:
        """Doubly robust differences in mean outcome: overall, by held-out recommendation and by leading modifier."""
        return self._table("subgroups", tables.subgroup_table)

    @cached_property
    def calibration(self) -> pd.DataFrame:
        """The benefit seen, on the outcome's scale, in each fifth of held-out predicted benefit."""
        return self._table("calibration", tables.calibration_table)

    @cached_property
    def targeting(self) -> pd.DataFrame:
        """The gain over the reference arm if only a `share` is treated, from the most predicted benefit down."""
        return self._table("targeting", tables.targeting_table)

    @cached_property
    def heterogeneity(self) -> pd.DataFrame:
        """Per stage, the Wald test that no candidate modifies any arm's effect."""
        return self._table("heterogeneity", tables.heterogeneity_table)

    @cached_property
    def sensitivity(self) -> pd.DataFrame:
        """E-values: how strong an unmeasured confounder must be to erase the gain over each single arm."""
        return self._table("sensitivity", tables.sensitivity_table)

    @cached_property
    def comparison(self) -> pd.DataFrame:
        """This method and each compared one: what it selected, its value and gain, and its agreement with this rule."""
        return self._table("comparison", tables.comparison_table)

    @cached_property
    def path(self) -> pd.DataFrame:
        """The blip coefficients and the tuning criterion at each penalty `lambda`, with the `chosen` one marked."""
        return self._table("path", tables.path_table)

    @cached_property
    def bootstrap(self) -> pd.DataFrame:
        """Basic bootstrap intervals of the rule's coefficients, where those are not shrunken."""
        return self._table("bootstrap", tables.bootstrap_table)

    @cached_property
    def balance(self) -> pd.DataFrame:
        """Each term's standardised mean difference from the reference arm, before and after propensity weighting."""
        return self._table("balance", tables.balance_table)

    @cached_property
    def allocation(self) -> pd.DataFrame:
        """The number of rows by `recommended` arm and `received` arm, at each stage."""
        return self._table("allocation", tables.allocation_table)

    @cached_property
    def profile(self) -> pd.DataFrame:
        """Each covariate's mean and standard deviation by recommended arm, with an adjusted p-value."""
        return self._table("profile", tables.profile_table)

    @cached_property
    def enhanced(self) -> pd.DataFrame:
        """Within each recommended group, those who followed it against the rest: apparent, and validated by refits."""
        return self._table("enhanced", tables.enhanced_table)

    @cached_property
    def survival(self) -> pd.DataFrame:
        """Propensity-weighted Kaplan-Meier curves, by recommended arm and received arm."""
        return self._table("survival", tables.survival_table)

    @cached_property
    def score(self) -> pd.DataFrame:
        """For a benefit score: the effect that it stands for, in twenty groups. It is not scikit-learn's `score`."""
        return self._table("score", tables.score_table)

    @cached_property
    def details(self) -> pd.DataFrame:
        """Figures of the method's own, such as a fitted working correlation."""
        return self._table("details", tables.details_table)

    def _table(self, name: str, make: Callable[[Results], pd.DataFrame]) -> pd.DataFrame:
        return protected(name, make(self._results), self._results)

    # In words

    def _statements(self, labels: Mapping[str, str] | None = None) -> Statements:
        results = self._results
        precision = float(results.cohort.outcome.y.std() / np.sqrt(self.n_rows))
        digits = []
        for index, stage in enumerate(results.stages):
            modifiers = results.design(index).data.modifiers
            largest = np.maximum(modifiers.max(axis=0), -modifiers.min(axis=0))
            # Terms far from zero, such as a calendar year, cancel against the intercept and lose digits.
            reach = np.abs(np.nan_to_num(stage.fit.refit.coefficients[:, 1:])) @ largest
            spread = results.effects(index)[1:].std(axis=1)
            digits.append(4 + int(np.log10(np.max(reach / np.maximum(spread, 1e-300), initial=5) / 5)))
        level = results.inference.level
        return Statements(
            self.rule,
            tables.allocation_table(results),
            self.verdict,
            level,
            precision,
            tuple(digits),
            results.method.options.capacity,
            labels or {},
        )

    def summary(self) -> str:
        """The rule, its coefficients, its gain and the warnings, as text."""
        say, method, outcome = self._statements(), self._results.method, self.rule.outcome
        lines = [
            f"{method.title}, {method.options.variant} variant",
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


def _rule(results: Results, specification: Specification | None) -> Rule:
    """The fitted rule as plain data."""
    stages = zip(results.cohort.stages, results.stages, strict=True)
    return Rule(
        method=results.method.options.name,
        variant=results.method.options.variant,
        outcome=results.cohort.outcome.declared,
        scale=results.method.scale(results.cohort),
        id=specification.id if specification else None,
        time=specification.time if specification else None,
        lags=tuple(specification.lags(())) if specification and specification.time else (),
        stages=tuple(_stage_rule(data, stage.fit.refit) for data, stage in stages),
    )


def _stage_rule(stage: StageData, refit: Refit) -> StageRule:
    """One decision's rule, which keeps only the modifiers that it uses."""
    blip = refit.blip.restricted_to(refit.used_modifiers)
    return StageRule(
        treatment=stage.treatment,
        arms=stage.arms,
        encoding=stage.encoding.subset(refit.used_modifiers),
        coefficients=None if blip.coef is None else blip.coef.tolist(),
        curve=None if blip.curve is None else blip.curve.to_json(),
        cutoff=blip.cutoff,
    )
