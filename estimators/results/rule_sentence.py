"""A decision's rule in the simplest sentence that is true: one arm, thresholds, a tree or a score."""

from collections.abc import Mapping

import numpy as np

from ..core.digits import number
from ..core.errors import listed
from ..rules.blip import best_arms
from ..rules.rule import StageRule
from ..rules.thresholds import conditions
from ..rules.tree import DecisionTree
from .results import Results
from .wording import Wording

_MOST_TERMS_SPELLED_OUT = 6
_MOST_LEAVES_SPELLED_OUT = 4
_USUAL_DIGITS = 4  # significant digits of a coefficient


def rule_sentence(say: Wording, stage: int) -> str:
    """Whom a stage's rule gives which arm, and any limit on leaving the reference."""
    rule = say.rule.stage(stage)
    choice = _choice(say, stage)
    reference = say.reference(stage)
    if capacity := say.results.method.options.capacity:
        limit = f"At most {capacity:.0%} can leave {reference}"
        return f"{choice} {limit}, and patients who tie for the last places do not."
    if rule.cutoff and rule.least_benefit is None:
        per_hundred = f" ({number(100 * rule.cutoff)} per 100)" if say.rule.scale == "risk difference" else ""
        return f"{choice} Leaving {reference} takes a benefit above {number(rule.cutoff)}{per_hundred}."
    return choice


def digits_needed(results: Results, index: int) -> int:
    """Enough significant digits for a score worked out by hand to give the same choice.

    Terms far from zero, such as a calendar year, cancel against the intercept. So there is one more digit than usual
    for each power of ten by which the terms outweigh the effect's spread.
    """
    modifiers = results.design(index).data.modifiers
    largest_values = np.maximum(modifiers.max(axis=0), -modifiers.min(axis=0))
    slopes = np.nan_to_num(results.stages[index].fit.refit.coefficients[:, 1:])
    largest_sum = np.abs(slopes) @ largest_values
    effect_sd = np.maximum(results.effects(index)[1:].std(axis=1), 1e-300)
    harmless_ratio = 5
    ratio = np.max(largest_sum / effect_sd, initial=harmless_ratio)
    return _USUAL_DIGITS + int(np.log10(ratio / harmless_ratio))


def _choice(say: Wording, stage: int) -> str:
    rule = say.rule.stage(stage)
    in_use = say.arms_in_use(stage)
    if rule.least_benefit is not None:
        return _choice_by_absolute_benefit(say, stage, rule.least_benefit, in_use)
    if len(in_use) == 1:
        same = f"The same choice for everybody, {in_use[0]}"
        if not rule.encoding.columns:
            return f"{same}: no characteristic was selected to tailor it."
        return f"{same}: the fitted score varies with {_sources(say, rule)}, but never changes the choice here."
    if rule.tree:
        return _choice_by_tree(say, stage, rule.tree)
    by_arm = conditions(rule, say.rule.outcome.direction, say.name)
    if by_arm:
        return _choice_by_conditions(say, stage, by_arm, 0)
    return _choice_by_score(say, stage)


def _choice_by_conditions(say: Wording, stage: int, by_arm: Mapping[int, str], otherwise: int) -> str:
    arms = say.rule.stage(stage).arms
    cases = [f"{say.arm(stage, arms[arm])} when {when}" for arm, when in by_arm.items()]
    return f"Choose {'; '.join(cases)}; otherwise {say.arm(stage, arms[otherwise])}."


def _choice_by_tree(say: Wording, stage: int, tree: DecisionTree) -> str:
    rule = say.rule.stage(stage)
    effects = np.vstack([np.zeros(len(tree.leaves)), tree.effects[tree.leaves].T])
    chosen = best_arms(say.rule.outcome.direction * effects, rule.cutoff)
    otherwise = int(np.bincount(chosen).argmax())  # the arm of the most leaves, which are then not spelled out
    if np.sum(chosen != otherwise) > _MOST_LEAVES_SPELLED_OUT:
        return f"Follow a tree of {len(chosen)} leaves, which goes by {_sources(say, rule)}."
    by_arm = {
        arm: ", or when ".join(say.where(stage, tree, leaf) for leaf in tree.leaves[chosen == arm])
        for arm in sorted(set(chosen.tolist()) - {otherwise})
    }
    return _choice_by_conditions(say, stage, by_arm, otherwise)


def _choice_by_absolute_benefit(say: Wording, stage: int, least: float, in_use: list[str]) -> str:
    rule = say.rule.stage(stage)
    threshold = f"{number(least * say.multiple)}, in {say.unit}"
    if len(in_use) == 1:
        whose = "nobody's" if in_use[0] == say.reference(stage) else "everybody's"
        return f"The same choice for everybody, {in_use[0]}: {whose} expected benefit is above {threshold}."
    other = say.other_arm(stage)
    return (
        f"Choose {other} when its expected benefit is above {threshold}; otherwise {say.reference(stage)}. "
        f"That benefit depends on {_sources(say, rule)}."
    )


def _choice_by_score(say: Wording, stage: int) -> str:
    rule = say.rule.stage(stage)
    reference = say.reference(stage)
    higher = say.rule.outcome.better == "higher"
    digits = digits_needed(say.results, stage - 1)
    threshold = number(say.rule.outcome.direction * rule.cutoff, digits)
    depends = f"which depends on {_sources(say, rule)}"
    if len(rule.arms) != 2:
        best = "highest" if higher else "lowest"
        return f"Choose the arm with the {best} score, {depends}; {reference} scores {threshold}."
    formula = _formula(say, rule, digits)
    score = f"the score {formula}" if formula else f"the score, {depends},"
    side = "above" if higher else "below"
    other = say.arm(stage, rule.arms[1])
    return f"Choose {other} when {score} is {side} {threshold}; otherwise {reference}."


def _formula(say: Wording, rule: StageRule, digits: int) -> str | None:
    """The score of a rule of two arms as a sum; None if it is not a short sum of plain terms."""
    if rule.coefficients is None or rule.curve or rule.encoding.has_splines:
        return None
    if len(rule.encoding.columns) > _MOST_TERMS_SPELLED_OUT:
        return None
    intercept, *slopes = rule.coefficients[0]
    parts = [number(intercept, digits)]
    for slope, term in zip(slopes, rule.encoding.names, strict=True):
        sign = "+" if slope > 0 else "-"
        parts.append(f"{sign} {number(abs(slope), digits)} × [{say.name(term)}]")
    return " ".join(parts)


def _sources(say: Wording, rule: StageRule) -> str:
    """The columns that a rule reads, or their number if they are many."""
    names = [say.name(source) for source in rule.deciding_encoding.sources]
    if len(names) > _MOST_TERMS_SPELLED_OUT:
        return f"{len(names)} characteristics"
    return listed(names)
