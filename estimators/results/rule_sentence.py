"""A decision's rule in the simplest sentence that is true: one arm, thresholds, a tree or a score."""

from collections.abc import Mapping

import numpy as np

from ..core.errors import counted, listed
from ..core.rounding import number
from ..core.scale import Scale
from ..rules.choice import best_arms
from ..rules.stage_rule import StageRule
from ..rules.thresholds import conditions
from ..rules.tree import DecisionTree
from .results import Results
from .wording import Wording

_MOST_TERMS_SPELLED_OUT = 6
_MOST_LEAVES_SPELLED_OUT = 4
_MOST_REGIONS_SPELLED_OUT = 4
_USUAL_DIGITS = 4  # significant digits of a coefficient


def rule_sentence(say: Wording, stage: int) -> str:
    """Whom a stage's rule gives which arm, any limit on leaving the reference, and the arms that it passes over."""
    sentences = _choice(say, stage), _limit(say, stage), _exceptions(say, stage), unproven_sentence(say, stage)
    return " ".join(filter(None, sentences))


def unproven_sentence(say: Wording, stage: int) -> str:
    """The rare arms that a stage's rule does not advise; empty if there are none."""
    rule = say.rule.stage(stage)
    if not rule.unproven:
        return ""
    names = listed([say.arm(stage, rule.arms[arm]) for arm in rule.unproven], "or")
    unless = ", unless no other arm was in use" if rule.unsupported else ""
    return f"The rule does not choose {names}, which few patients received and which was not shown to help{unless}."


def _limit(say: Wording, stage: int) -> str:
    rule, reference = say.rule.stage(stage), say.reference(stage)
    if capacity := say.results.method.options.capacity:
        return f"At most {capacity:.0%} can leave {reference}, and patients who tie for the last places do not."
    if rule.cutoff and rule.least_benefit is None:
        per_hundred = f" ({number(100 * rule.cutoff)} per 100)" if say.rule.scale is Scale.RISK_DIFFERENCE else ""
        return f"Leaving {reference} takes a benefit above {number(rule.cutoff)}{per_hundred}."
    return ""


def _exceptions(say: Wording, stage: int) -> str:
    """Where the arms that the rule otherwise chooses were almost never given."""
    rule = say.rule.stage(stage)
    in_use = say.results.arms_in_use(stage - 1)
    regions = [
        region
        for region in rule.unsupported or ()
        if len(in_use) > 1 or rule.encoding.columns or region.arm == rule.arms[in_use[0]]
    ]
    if not regions:
        return ""
    cases = [
        f"{say.arm(stage, each.arm)} where {each.describe(say.name)}" for each in regions[:_MOST_REGIONS_SPELLED_OUT]
    ]
    if n_more := len(regions) - len(cases):
        cases.append(f"in {counted(n_more, 'more such group')}")
    instead = "the other arm" if len(rule.arms) == 2 else "the best of the other arms"
    received = "received it" + " and had a known outcome" * any(region.lacks_outcomes for region in regions)
    return f"But never choose {', or '.join(cases)}: such patients almost never {received}, so they get {instead}."


def digits_needed(results: Results, index: int) -> int:
    """Enough significant digits for a score worked out by hand to give the same choice.

    Terms far from zero, such as a calendar year, cancel against the intercept. So there is one more digit than usual
    for each power of ten by which the terms outweigh the effect's spread.
    """
    modifiers = results.design(index).data.modifiers
    largest_values = np.maximum(modifiers.max(axis=0), -modifiers.min(axis=0))
    slopes = np.nan_to_num(results.stages[index].fit.coefficients[:, 1:])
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
        same = _same_choice(say, stage)
        if not rule.encoding.columns:
            return f"{same}: no characteristic was selected to tailor it."
        return f"{same}: the fitted score varies with {_sources(say, rule)}, but never changes the choice here."
    if rule.tree:
        return _choice_by_tree(say, stage, rule.tree)
    by_arm = conditions(rule, say.rule.outcome.direction, say.name)
    if by_arm:
        return _choice_by_conditions(say, stage, by_arm, 0)
    return _choice_by_score(say, stage)


def _same_choice(say: Wording, stage: int) -> str:
    (arm,) = say.results.arms_in_use(stage - 1)
    whom = "everybody" if (say.results.recommended(stage - 1) == arm).all() else "all who can have it"
    return f"The same choice for {whom}, {say.arms_in_use(stage)[0]}"


def _choice_by_conditions(say: Wording, stage: int, by_arm: Mapping[int, str], otherwise: int) -> str:
    arms = say.rule.stage(stage).arms
    cases = [f"{say.arm(stage, arms[arm])} when {when}" for arm, when in by_arm.items()]
    return f"Choose {'; '.join(cases)}; otherwise {say.arm(stage, arms[otherwise])}."


def _choice_by_tree(say: Wording, stage: int, tree: DecisionTree) -> str:
    rule = say.rule.stage(stage)
    effects = np.vstack([np.zeros(len(tree.leaves)), tree.effects[tree.leaves].T])
    chosen = best_arms(say.rule.outcome.direction * effects, rule.cutoff, rule.unproven)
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
    if len(in_use) == 1 and (rule.unsupported or rule.unproven):  # other patients or arms may be above the threshold
        return (
            f"{_same_choice(say, stage)}. Leaving {say.reference(stage)} takes an expected benefit above {threshold}."
        )
    if len(in_use) == 1:
        whose = "nobody's" if in_use[0] == say.reference(stage) else "everybody's"
        return f"{_same_choice(say, stage)}: {whose} expected benefit is above {threshold}."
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
