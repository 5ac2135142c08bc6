"""A frozen rule's advice for a validation's rows: what `predict` gives, and for imputed rows too."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..columns import labels
from ..core.arrays import Flags
from ..core.errors import PlanError, quoted
from ..derive import Derivations
from ..inference.frozen_rule import Advice
from ..rules.choice import best_other_arms
from ..rules.rule import Rule


def predict_stage(
    rule: Rule, stage: int, prepared: pd.DataFrame, eligible: pd.DataFrame, formula_inputs: pd.DataFrame
) -> pd.DataFrame:
    """`predict`'s table for each row of `prepared`, which are the `eligible` rows after any imputation.

    It is numbered from 0, and also has the `best_other_arm` by the rule's own score.
    """
    sources = rule.stage(stage).deciding_columns
    if absent := [name for name in sources if name not in prepared]:
        raise PlanError(
            f"The rule goes by {quoted(absent)}, which this plan does not use. List it under `confounders`."
        )
    patients = prepared.reset_index(drop=True)
    for name, values in formula_inputs.loc[prepared.index].reset_index(drop=True).items():
        patients[name] = values.astype(object).where(values.notna(), patients[name].astype(object)).infer_objects()

    # A derived column that was imputed cannot be worked out again.
    derived = [name for name in rule.derive or () if name in eligible]
    had_gap = eligible.loc[prepared.index, derived].isna().to_numpy(bool)
    was_imputed = np.count_nonzero(had_gap & prepared[derived].notna().to_numpy(bool), axis=1) > 0
    parts = [(rule, ~was_imputed), (rule.model_copy(update={"derive": None}), was_imputed)]
    return pd.concat([_predict(each, stage, patients.loc[rows]) for each, rows in parts if rows.any()]).sort_index()


def _predict(rule: Rule, stage: int, patients: pd.DataFrame) -> pd.DataFrame:
    table = rule.predict(patients, stage)
    effects = rule.outcome.direction * rule.effects(patients[table["recommended"].notna()], stage)
    best, _ = best_other_arms(np.vstack([np.zeros(len(effects)), effects.T]), rule.stage(stage).unproven)
    return table.assign(best_other_arm=pd.Series(best, effects.index))


def columns_at_fault(rule: Rule, stage: int, unscored: pd.DataFrame) -> list[str]:
    """The columns for which rows of `predict`'s table were not scored. Its notes themselves may quote a patient."""
    formulas = rule.derive or {}
    names = dict.fromkeys([*rule.stage(stage).deciding_columns, *Derivations(formulas).sources_of(formulas)])
    faults = {part for note in unscored["note"].dropna().unique() for part in note.split("; ")}
    faults = {fault for fault in faults if "is outside the range" not in fault and not fault.startswith("arm '")}
    return [name for name in names if any(fault.startswith(f"'{name}'") or f"({name})" in fault for fault in faults)]


def as_advice(rule: Rule, tables: Sequence[pd.DataFrame], reached: Sequence[Flags]) -> Advice:
    """Each stage's table as arrays. Every row that reached a stage must have been scored at it."""
    first, direction = tables[0], rule.outcome.direction
    arms = []
    for stage, table in zip(rule.stages, tables, strict=True):
        codes, found, _ = labels.factorize(table["recommended"])
        arms.append(np.array([*(labels.position(label, stage.arms) for label in found), 0])[codes])

    def flags(name: str) -> Flags:
        return np.array([table[name].fillna(False).to_numpy(bool) for table in tables]) & reached

    expected = first[[f"expected[{labels.text(arm)}]" for arm in rule.stages[0].arms]].to_numpy(float).T
    by_model, _ = best_other_arms(direction * (expected - expected[0]), rule.stages[0].unproven)
    has_model = bool(np.isfinite(expected).any())  # an earlier release's rule has none
    return Advice(
        arms=np.array(arms) * reached,
        outside=flags("outside_range"),
        unsupported=flags("unsupported"),
        best_other_arm=by_model if has_model else first["best_other_arm"].to_numpy(np.int64),
        benefit=first["absolute_benefit" if has_model else "benefit"].to_numpy(float),
        benefit_is_absolute=has_model or rule.scale.in_outcome_units,
        expected=expected,
    )
