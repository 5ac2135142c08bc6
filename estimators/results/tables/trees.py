"""A rule that is a tree: each leaf's effect in held-out patients, and how stable each split is."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ...columns.labels import text
from ...core.arrays import Flags, Floats, Ints
from ...data.scores import subgroup_size, supports_interval
from ...inference.policy_value import HeldOut
from ...numerics.sandwich import critical_value
from ...rules.blip import Blip
from ...rules.tree import Branch, DecisionTree, branches_along
from ..results import Results
from .columns import EVERYBODY, table
from .protection import large_enough

_FEWEST_ON_AN_ARM = 5  # of a leaf's patients
_MOST_UNTRIED = 0.1  # the share of them in regions where one of two arms was almost never given
_SAME_SPLIT = 0.9  # the share of patients whom two splits send the same way
_MOST_COMPARED = 5000  # rows, in that comparison
_USUAL_RANGE = 0.1, 0.9  # of the resamples' thresholds


def leaf_table(results: Results) -> pd.DataFrame:
    """A line for each leaf and each arm after the reference."""
    tree = results.tree
    if tree is None:
        return table("leaves", [])
    cohort = results.cohort
    stage = cohort.stages[0]
    leaf = tree.leaf_of(stage.modifiers)
    recommended = results.stages[0].fit.blip.choose(stage.modifiers, cohort.outcome.direction)
    held_out, effects = results.held_out, results.effects(0)
    counterpart = None if held_out is None else _counterparts(results, held_out, leaf, recommended)
    sizes = np.array([subgroup_size(leaf == position, cohort.sampling) for position in range(len(tree.leaves))])
    # The sizes add up to the recommended groups', from which a small leaf or a small cell of those would follow.
    is_secret = results.disclosure.small(np.r_[sizes, results.allocation[0].ravel()]).any()
    resampled = [blip.choose(stage.modifiers, cohort.outcome.direction) == recommended for blip in _resampled(results)]
    same_choice = np.mean(resampled, axis=0) if resampled else np.full(len(leaf), np.nan)
    parts = []
    for position, node in enumerate(tree.leaves):
        members = leaf == position
        of_leaf = {
            "leaf": position + 1,
            "where": _where(results, tree, node),
            "rows": np.nan if is_secret else sizes[position],
            "recommended": text(stage.arms[recommended[members][0]]),
            "same_choice": same_choice[members].mean().round(2),
        }
        for arm in range(1, len(stage.arms)):
            part = of_leaf | {"arm": text(stage.arms[arm]), "fitted": tree.effects[node, arm - 1]}
            part["supported"] = _is_supported(results, arm, members)
            if held_out and counterpart is not None and part["supported"]:
                scores = held_out.arm_scores[0][arm] - held_out.arm_scores[0][0]
                part |= _held_out_effect(results, scores, effects[arm], members, counterpart == position)
            parts.append(part)
    return table("leaves", parts)


def _is_supported(results: Results, arm: int, members: Flags) -> bool:
    """Whether an arm can be set against the reference in some rows, and not only by the outcome model's word."""
    cohort = results.cohort
    stage = cohort.stages[0]
    received = np.bincount(stage.arm[members & cohort.outcome.known], minlength=len(stage.arms))
    regions = [
        found for found in results.stages[0].overlap.unsupported if found.region.arm in (stage.arms[0], stage.arms[arm])
    ]
    untried = np.any([np.zeros(len(members), bool), *(found.members for found in regions)], axis=0)
    has_both = received[[0, arm]].min() >= _FEWEST_ON_AN_ARM * cohort.sampling.n_imputations
    return bool(has_both and untried[members].mean() <= _MOST_UNTRIED)


def _counterparts(results: Results, held_out: HeldOut, leaf: Ints, recommended: Ints) -> Ints:
    """For each row, the leaf that is most like the one that it had in the tree grown without it; or -1.

    The whole cohort's leaves were chosen for their patients' outcomes, so those would flatter them. A fold's leaf
    stands for a leaf that has the same arm, and holds most of its patients.
    """
    modifiers = results.cohort.stages[0].modifiers
    counterpart = np.full(len(leaf), -1)
    for fold, blip in enumerate(held_out.blips):
        own_leaf = blip.curve.leaf_of(modifiers) if isinstance(blip.curve, DecisionTree) else np.zeros(len(leaf))
        agrees = blip.choose(modifiers, results.cohort.outcome.direction) == recommended
        for members in (own_leaf == each for each in np.unique(own_leaf)):
            shared = np.bincount(leaf[members & agrees], minlength=1)
            if shared.max() > members.sum() / 2:
                counterpart[members & (held_out.fold == fold)] = shared.argmax()
    return counterpart


def _held_out_effect(
    results: Results, scores: Floats, fitted: Floats, members: Flags, stands_for: Flags
) -> dict[str, float]:
    """One arm's effect in the rows that stand for a leaf's `members`. `fitted` is the tree's own, in every row."""
    sampling, level = results.population, results.inference.level
    if not (supports_interval(stands_for, sampling) and large_enough(stands_for, results)):
        return {}
    effect = results.scored(scores).mean(stands_for)
    # The interval allows for the patients who are in one group and not the other: for their noise, and for the
    # difference that the tree finds between the groups.
    likeness = (stands_for & members).sum() / (stands_for | members).sum()
    noise = effect.se * np.sqrt(1 - likeness)
    gap = (fitted[members].mean() - fitted[stands_for].mean()) / critical_value(level)
    unseen = results.cohort.outcome.unseen_events(stands_for, sampling.n_imputations)
    return asdict(effect.widened(level, noise, gap, unseen)) | {"likeness": round(20 * likeness) / 20}  # gives no count


def split_table(results: Results) -> pd.DataFrame:
    """A line for each split, from the root down, with how often the bootstrap's trees make it too."""
    tree = results.tree
    return table("splits", [] if tree is None else _splits(results, tree))


def _splits(results: Results, tree: DecisionTree) -> Iterator[dict[str, Any]]:
    stage = results.cohort.stages[0]
    encoding = stage.encoding
    modifiers = stage.modifiers[results.sampled_rows(_MOST_COMPARED)]
    others = [blip.curve for blip in _resampled(results) if isinstance(blip.curve, DecisionTree)]
    n_fitted = len(_resampled(results))
    for node in sorted(tree.splits, key=lambda node: len(tree.way_to(node))):
        branch = Branch.of(tree, encoding, (node, True))
        part = {"node": node, "among": _where(results, tree, node), "term": branch.term, "split": branch.describe()}
        if n_fitted:
            is_above = tree.is_above(node, modifiers)
            nearest = [_nearest_split(other, results, branch.term, modifiers, is_above) for other in others]
            agreement, thresholds = np.array([each for each in nearest if each]).reshape(-1, 2).T
            part |= {"term_rate": len(agreement) / n_fitted, "split_rate": np.sum(agreement >= _SAME_SPLIT) / n_fitted}
            if branch.levels is None and len(thresholds):
                low, high = np.quantile(thresholds, _USUAL_RANGE, method="nearest")
                part |= {"threshold_low": low, "threshold_high": high}
        yield part


def _nearest_split(
    other: DecisionTree, results: Results, term: str, modifiers: Floats, is_above: Flags
) -> tuple[float, float] | None:
    """Of another tree's splits on a term, that which agrees most with a division: its agreement and threshold."""
    encoding = results.cohort.stages[0].encoding
    found = []
    for node in other.splits:
        branch = Branch.of(other, encoding, (node, True))
        if branch.term == term:
            agreement = float(np.mean(other.is_above(node, modifiers) == is_above))
            # A set of levels and its complement are one split.
            found.append((max(agreement, 1 - agreement) if branch.levels else agreement, other.threshold[node]))
    return max(found, default=None)


def _resampled(results: Results) -> tuple[Blip, ...]:
    return results.replicates.blips if results.replicates else ()


def _where(results: Results, tree: DecisionTree, node: int) -> str:
    branches = branches_along(tree, results.cohort.stages[0].encoding, tree.way_to(node))
    return " and ".join(branch.describe() for branch in branches) or EVERYBODY
