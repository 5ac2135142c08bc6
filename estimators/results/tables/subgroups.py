"""Treatment effects in subgroups, as means of held-out AIPW scores."""

from collections.abc import Iterator
from dataclasses import asdict
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...columns.labels import text
from ...core.arrays import Flags, Floats, Ints
from ...data.cohort import StageData
from ...data.scores import Scores, subgroup_size, supports_interval
from ...inference.policy_value import HeldOut
from ...terms.encoding import Column, Encoding
from ..results import Results, StageResults
from .columns import BY_RECOMMENDATION, EVERYBODY, table
from .protection import protect_groups

_MOST_UNSELECTED_MODIFIERS = 3


class _Subgroup(NamedTuple):
    """Some of a stage's rows, with what they were picked by and their title."""

    by: str
    title: str
    members: Flags


def subgroup_table(results: Results) -> pd.DataFrame:
    """Each arm's mean outcome minus the reference's, by held-out recommendation and by leading modifier."""
    parts = []
    if results.held_out:
        for index in range(len(results.stages)):
            parts += _stage_effects(results, results.held_out, index)
    return protect_groups(table("subgroups", parts), results, partition_keys=("by", "arm"))


def _stage_effects(results: Results, held_out: HeldOut, index: int) -> Iterator[dict[str, Any]]:
    design = results.design(index)
    stage = design.data
    sampling = results.population_at(index)
    scores = held_out.arm_scores[index]
    modifiers = _leading_modifiers(results.stages[index])
    for by, title, members in _subgroups(stage, held_out.choices[index], modifiers):
        if not supports_interval(members, sampling):
            continue
        group = {"stage": index + 1, "by": by, "group": title, "rows": subgroup_size(members, sampling)}
        for arm in range(1, design.n_arms):
            effect = Scores(scores[arm] - scores[0], sampling, results.inference).mean(members)
            yield group | {"arm": text(stage.arms[arm])} | asdict(effect)


def _leading_modifiers(stage: StageResults) -> Ints:
    """The positions of the selected modifiers; if there are none, of those with the strongest evidence."""
    refit = stage.fit
    if len(refit.used_modifiers):
        return refit.used_modifiers
    z = np.abs(stage.sandwich.full) / np.sqrt(stage.sandwich.full_covariance.diagonal())
    largest_z = np.nan_to_num(z).reshape(refit.selected.shape)[:, 1:].max(axis=0)
    n_leading = min(_MOST_UNSELECTED_MODIFIERS, np.count_nonzero(largest_z))
    return np.argsort(-largest_z)[:n_leading]


def _subgroups(stage: StageData, choices: Ints, modifiers: Ints) -> Iterator[_Subgroup]:
    """Everybody, then the recommended groups, then the groups of each of the modifiers."""
    yield _Subgroup(EVERYBODY, EVERYBODY, np.ones(len(choices), bool))
    for arm, label in enumerate(stage.arms):
        members = choices == arm
        if not members.all():
            yield _Subgroup(BY_RECOMMENDATION, text(label), members)
    for position in modifiers:
        column = stage.encoding.columns[position]
        values = stage.modifiers[:, position]
        if column.indicator:
            yield from _without_and_with(column, stage.encoding, values)
        else:
            yield from _thirds(column.name, values)


def _without_and_with(column: Column, encoding: Encoding, values: Floats) -> list[_Subgroup]:
    """The two groups of an indicator. That of a category's level is titled by the levels."""
    level = column.parts[0].level if len(column.parts) == 1 else None
    if level is None:
        return [_Subgroup(column.name, "0", values == 0), _Subgroup(column.name, "1", values == 1)]
    category = column.sources[0]
    reference, *others = encoding.levels[category]
    without = reference if len(others) == 1 else f"not {level}"
    return [_Subgroup(category, without, values == 0), _Subgroup(category, level, values == 1)]


def _thirds(name: str, values: Floats) -> list[_Subgroup]:
    """Groups between rounded tertiles; only two if the tertiles round alike."""
    sd = values.std()
    decimals = 1 - int(np.floor(np.log10(sd))) if sd > 0 else 0
    cuts = np.unique(np.quantile(values, [1 / 3, 2 / 3]).round(decimals))
    edges = [f"{cut:.12g}" for cut in cuts]
    middle = [f"over {low} to {high}" for low, high in pairwise(edges)]
    titles = [f"up to {edges[0]}", *middle, f"over {edges[-1]}"]
    group = cuts.searchsorted(values)
    return [_Subgroup(name, title, group == position) for position, title in enumerate(titles)]
