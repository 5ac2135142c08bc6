"""Looking inside a rule that cannot be written out: which characteristics it goes by, and how.

Both tables alter one of the data's own columns in a sample of the patients, so every term of that column moves with it.
"""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ...columns.labels import text
from ...core.arrays import Floats, Ints
from ...data.scores import Scores
from ...inference.policy_value import HeldOut
from ...numerics.round_numbers import round_quantiles
from ...rules.choice import best_arms
from ...terms.new_rows import check_rows
from ..results import Results
from .columns import table

_MOST_SHUFFLED = 5000  # rows
_MOST_AVERAGED = 500
_MOST_PARTIAL_EFFECTS = 12  # columns
_GRID = np.linspace(0.025, 0.975, 20)  # quantiles


class _Patients:
    """A random sample of the first stage's rows, as a table whose columns can be altered."""

    def __init__(self, results: Results, most: int) -> None:
        self.stage = stage = results.cohort.stages[0]
        self.rows = results.sampled_rows(most)
        self.weights = results.sample.sampling.weights[self.rows]
        self.modifiers = stage.modifiers[self.rows]
        self._values = {
            name: stage.sources.values(name, stage.covariates)[self.rows] for name in stage.encoding.sources
        }

    def values(self, name: str) -> np.ndarray:
        """A column's numbers, or its positions among its levels."""
        return self._values[name]

    def with_values(self, name: str, values: np.ndarray) -> Floats:
        """The modifiers, had a column these values. A row for which a term would be undefined stays as it is."""
        encoding = self.stage.encoding
        positions = [k for k, column in enumerate(encoding.columns) if name in column.sources]
        altered = encoding.subset(positions)
        columns = {source: (self._values | {name: values})[source] for source in altered.sources}
        columns |= {source: np.array(levels)[columns[source]] for source, levels in altered.levels.items()}
        usable = check_rows(altered, pd.DataFrame(columns)).usable
        modifiers = self.modifiers.copy()
        modifiers[np.ix_(usable.index.to_numpy(), np.array(positions))] = altered.encode(usable)
        return modifiers


def importance_table(results: Results) -> pd.DataFrame:
    """What shuffling each column among the patients does to the rule, with the column that matters most first."""
    refit = results.stages[0].fit
    if results.method.capabilities.readable or refit.blip.curve is None:
        return table("importance", [])
    patients = _Patients(results, _MOST_SHUFFLED)
    blip, direction = refit.blip, results.cohort.outcome.direction
    effects, chosen = blip.effects(patients.modifiers), blip.choose(patients.modifiers, direction)
    held_out = results.held_out if results.scale.in_outcome_units else None
    errors = None if held_out is None else _held_out_errors(held_out, patients.rows, patients.modifiers)
    parts = []
    for name in patients.stage.encoding.subset(refit.used_modifiers).sources:
        values = patients.values(name)
        shuffled = patients.with_values(name, np.roll(values, len(values) // 2))  # the rows are in random order
        moved = blip.effects(shuffled)
        deciding = blip.deciding_effects(shuffled) if blip.absolute else moved
        choices = best_arms(direction * deciding, blip.cutoff, blip.unproven)
        part: dict[str, Any] = {
            "column": name,
            "share": patients.weights @ ((moved - effects) ** 2).sum(axis=0),
            "changed": round(np.average(choices != chosen, weights=patients.weights), 2),
        }
        if held_out and errors is not None:
            rise = _held_out_errors(held_out, patients.rows, shuffled) - errors
            part |= asdict(Scores(rise, results.sample.sampling.take(patients.rows), results.inference).mean())
        parts.append(part)
    found = table("importance", parts).sort_values("share", ascending=False, kind="stable", ignore_index=True)
    return found.assign(share=found["share"] / (found["share"].sum() or 1))


def _held_out_errors(held_out: HeldOut, rows: Ints, modifiers: Floats) -> Floats:
    """Each row's squared distance from its doubly robust contrasts to the effects of the rule fitted without it."""
    scores = held_out.arm_scores[0][:, rows]
    errors = scores - scores[0]
    for fold, blip in enumerate(held_out.blips):
        members = held_out.fold[rows] == fold
        errors[:, members] -= blip.effects(modifiers[members])
    return (errors**2).sum(axis=0)


def partial_effect_table(results: Results, importance: pd.DataFrame) -> pd.DataFrame:
    """For the leading columns: the mean fitted effect, had everybody each value of that column (Friedman 2001)."""
    if importance.empty:
        return table("partial_effects", [])
    patients = _Patients(results, _MOST_AVERAGED)
    stage, blip = patients.stage, results.stages[0].fit.blip
    parts = []
    for name in importance["column"].head(_MOST_PARTIAL_EFFECTS):
        for value, label in _grid(results, name):
            modifiers = patients.with_values(name, np.full(len(patients.rows), value))
            effects = np.average(blip.effects(modifiers)[1:], axis=1, weights=patients.weights)
            effects = [float(f"{effect:.4g}") for effect in effects]  # in full, one could be a patient's own benefit
            parts.append({"column": name, "arm": [text(arm) for arm in stage.arms[1:]], "effect": effects} | label)
    return table("partial_effects", parts)


def _grid(results: Results, name: str) -> list[tuple[float, dict[str, Any]]]:
    """The values at which to show a column's effect, each with its `level` or its `value` for the table."""
    stage = results.cohort.stages[0]
    if levels := stage.encoding.levels.get(name):
        return [(position, {"level": level}) for position, level in enumerate(levels)]
    if name in stage.encoding.flags:
        return [(flag, {"level": str(flag)}) for flag in (0, 1)]
    ordered = np.sort(stage.sources.values(name, stage.covariates))
    points = np.unique(round_quantiles(ordered, _GRID, results.cohort.sampling.n_imputations))
    return [(point, {"value": point}) for point in points.tolist()]
