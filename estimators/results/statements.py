"""The rule, its gain and the verdict in plain words, for the terminal, `summary()` and the report."""

import math
import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..core.errors import listed
from ..core.labels import text
from ..rules.blip import best_arms
from ..rules.rule import Rule, StageRule
from ..rules.thresholds import conditions, number
from ..rules.tree import Branch, DecisionTree, branches_along
from .policies import Policy, PolicyValues
from .results import Results

_MOST_TERMS_SPELLED_OUT = 6
_MOST_LEAVES_SPELLED_OUT = 4
_SHORTEST_WORD = 5  # letters; shorter values, such as 'yes' or 'dead', would read badly as an event's name
_LABEL_WIDTH = 80  # characters
_USUAL_DIGITS = 4  # significant digits of a coefficient
_LAG = re.compile(r"lag\(([^(),]+)\)")
_THRESHOLD = re.compile(r"(above|excess|shortfall)\((.+), (-?[\d.]+(?:e[-+]?\d+)?)\)")
_THRESHOLD_WORDS = {
    "above": "{number} is above {cut}",
    "excess": "{number}'s excess over {cut}",
    "shortfall": "{number}'s shortfall from {cut}",
}
_VERDICTS = {
    "tailoring_helps": "Tailoring helps",
    "no_evidence": "No evidence that tailoring helps",
    "not_assessed": "Whether tailoring helps was not assessed",
    "control_failed": "A negative control failed: these results may be biased",
}


@dataclass(frozen=True)
class Statements:
    """The wording of one analysis. Stages count from 1."""

    results: Results
    rule: Rule
    labels: Mapping[str, str] = field(default_factory=dict)  # the plan's, for columns, terms and arms
    se: float | None = None  # that sets the decimals of amounts. Default: the mean outcome's

    # Names

    def name(self, term: str) -> str:
        """A column or term under its label. A level keeps its column's label: 'Region: North'."""
        if term in self.labels:
            return self.labels[term]
        if lag := _LAG.fullmatch(term):
            return f"{self.name(lag[1])} at the previous visit"
        if threshold := _THRESHOLD.fullmatch(term):
            return _THRESHOLD_WORDS[threshold[1]].format(number=self.name(threshold[2]), cut=threshold[3])
        column, bracket, level = term.partition("[")
        if bracket and level.endswith("]") and "[" not in level:
            return f"{self.name(column)}: {level[:-1]}"
        return term

    def arm(self, stage: int, label: object) -> str:
        """An arm's label, with its column where the label alone says nothing."""
        treatment = self.rule.stage(stage).treatment
        label = text(label)
        key = f"{treatment}[{label}]"
        if key in self.labels:
            return self.labels[key]
        is_yes_or_no = label.casefold() in ("yes", "no", "true", "false")
        if is_yes_or_no or not any(map(str.isalpha, label)):
            return f"{self.name(treatment)} = {label}"
        return label

    def reference(self, stage: int) -> str:
        """The name of a stage's reference arm."""
        return self.arm(stage, self.rule.stage(stage).arms[0])

    def policy(self, policy: Policy) -> str:
        """A policy as a phrase, such as 'new for everybody'."""
        arms = ", then ".join(self.arm(stage, arm) for stage, arm in enumerate(policy.arms, 1))
        match policy.kind:
            case "rule":
                return "the rule"
            case "observed":
                return "observed practice"
            case "always":
                return f"{arms} for everybody"
            case "random":
                return f"{arms} for a random {self._capacity:.0%}"

    # Outcomes and gains

    @property
    def multiple(self) -> int:
        """The factor by which outcomes and gains are multiplied for display."""
        return self.rule.outcome.multiple

    @property
    def row(self) -> str:
        """What one row of the data is."""
        return "visit" if self.rule.time else "patient"

    @property
    def unit(self) -> str:
        """What `amount` measures, such as 'deaths per 100 patients'."""
        outcome = self.rule.outcome
        name = self.name(outcome.column)
        if outcome.exposure:
            stated = outcome.unit and outcome.unit.removesuffix("s")
            time = stated or self.labels.get(outcome.exposure, f"unit of {outcome.exposure}")
            return f"{name} per {time}"
        if outcome.measures_risk:
            return f"risk of {self.event} by {self.horizon} (per 100)"
        if outcome.horizon and not (outcome.unit or outcome.competing_values):
            return f"mean {name} up to {outcome.horizon:g}"
        if outcome.horizon:
            without = "not lost to" if outcome.competing_values else "without"
            return f"mean {outcome.unit or 'time'} {without} {self.event}, up to {self.horizon}"
        if outcome.unit:
            return f"{name} ({outcome.unit})"
        per = {"binary": f" per 100 {self.row}s", "count": f" per {self.row}"}
        return name + per.get(outcome.type, "")

    @property
    def event(self) -> str:
        """A survival outcome's event: the label of its column, or else its values if those are words."""
        outcome = self.rule.outcome
        words = [text(value) for value in outcome.event_values]
        are_words = words and all(len(word) >= _SHORTEST_WORD and word[0].isalpha() for word in words)
        return self.labels.get(outcome.event or "", listed(words, "or") if are_words else "the event")

    @property
    def horizon(self) -> str:
        """A survival outcome's horizon, with its unit if the plan gives one."""
        outcome = self.rule.outcome
        if not outcome.unit:
            return f"time {outcome.horizon:,g}"
        return f"{outcome.horizon:,g} {outcome.unit.removesuffix('s') if outcome.horizon == 1 else outcome.unit}"

    def difference_label(self, stage: int) -> str:
        """The title of an axis of differences from the reference arm."""
        _, *others = self.rule.stage(stage).arms
        compared = self.arm(stage, others[0]) if len(others) == 1 else "the arm"
        label = f"{self.unit}: {compared} minus {self.reference(stage)}"
        return textwrap.fill(label[0].upper() + label[1:], _LABEL_WIDTH)

    def amount(self, value: float) -> str:
        """An outcome or a gain, to the decimals that the data's precision supports; empty for NaN."""
        if math.isnan(value):
            return ""
        rounded = round(value * self.multiple, self.decimals) + 0  # adding zero turns -0.0 into 0.0
        return f"{rounded:,.{self.decimals}f}"

    def interval(self, low: float, high: float) -> str:
        """An interval of outcomes or gains; empty if there is none."""
        return "" if math.isnan(low) else f"{self.amount(low)} to {self.amount(high)}"

    @property
    def level(self) -> str:
        """The confidence level, as a percentage."""
        return f"{self.results.inference.level * 100:g}%"

    @cached_property
    def decimals(self) -> int:
        """Enough for two significant digits of the mean outcome's standard error."""
        cohort = self.results.cohort
        se = (self.se or float(cohort.outcome.y.std() / np.sqrt(cohort.n_records))) * self.multiple
        if not se > 0:
            return 3
        decimals = max(1 - int(np.floor(np.log10(se))), 0)
        is_imprecise_percentage = self.multiple == 100 and se > 0.3
        return min(decimals, 1) if is_imprecise_percentage else decimals

    # The rule

    def rule_sentence(self, stage: int = 1) -> str:
        """Whom a stage's rule gives which arm, and any limit on leaving the reference."""
        choice = self._choice(stage)
        reference = self.reference(stage)
        cutoff = self.rule.stage(stage).cutoff
        if self._capacity:
            limit = f"At most {self._capacity:.0%} can leave {reference}"
            return f"{choice} {limit}, and patients who tie for the last places do not."
        if self.rule.stage(stage).least_benefit is not None:
            return choice
        if cutoff:
            per_hundred = f" ({number(100 * cutoff)} per 100)" * (self.rule.scale == "risk difference")
            return f"{choice} Leaving {reference} takes a benefit above {number(cutoff)}{per_hundred}."
        return choice

    @cached_property
    def digits(self) -> tuple[int, ...]:
        """Per stage, enough significant digits for a score worked out by hand to give the same choice."""
        return tuple(_digits_needed(self.results, index) for index in range(len(self.rule.stages)))

    @property
    def _capacity(self) -> float | None:
        return self.results.method.options.capacity

    def arms_in_use(self, stage: int) -> list[str]:
        """The names of the arms that are recommended to somebody."""
        arms = self.rule.stage(stage).arms
        counts = self.results.allocation[stage - 1].sum(axis=1)
        return [self.arm(stage, arm) for arm, count in zip(arms, counts, strict=True) if count > 0]

    def _choice(self, stage: int) -> str:
        """The rule in the simplest form that is true: one arm, thresholds, or a score."""
        rule = self.rule.stage(stage)
        in_use = self.arms_in_use(stage)
        if rule.least_benefit is not None:
            return self._choice_by_absolute_benefit(stage, rule.least_benefit, in_use)
        if len(in_use) == 1:
            same = f"The same choice for everybody, {in_use[0]}"
            if not rule.encoding.columns:
                return f"{same}: no characteristic was selected to tailor it."
            return f"{same}: the fitted score varies with {self._sources(rule)}, but never changes the choice here."
        if rule.tree:
            return self._choice_by_tree(stage, rule.tree)
        by_arm = conditions(rule, self.rule.outcome.direction, self.name)
        if by_arm:
            return self._choice_by_conditions(stage, by_arm, 0)
        return self._choice_by_score(stage)

    def _choice_by_conditions(self, stage: int, by_arm: Mapping[int, str], otherwise: int) -> str:
        arms = self.rule.stage(stage).arms
        cases = [f"{self.arm(stage, arms[arm])} when {when}" for arm, when in by_arm.items()]
        return f"Choose {'; '.join(cases)}; otherwise {self.arm(stage, arms[otherwise])}."

    def _choice_by_tree(self, stage: int, tree: DecisionTree) -> str:
        rule = self.rule.stage(stage)
        effects = np.vstack([np.zeros(len(tree.leaves)), tree.effects[tree.leaves].T])
        chosen = best_arms(self.rule.outcome.direction * effects, rule.cutoff)
        otherwise = int(np.bincount(chosen).argmax())  # the arm of the most leaves, which are then not spelled out
        if np.sum(chosen != otherwise) > _MOST_LEAVES_SPELLED_OUT:
            return f"Follow a tree of {len(chosen)} leaves, which goes by {self._sources(rule)}."
        by_arm = {
            arm: ", or when ".join(self.where(stage, tree, leaf) for leaf in tree.leaves[chosen == arm])
            for arm in sorted(set(chosen.tolist()) - {otherwise})
        }
        return self._choice_by_conditions(stage, by_arm, otherwise)

    def branch(self, branch: Branch) -> str:
        """One side of a tree's split, under the plan's labels."""
        return branch.describe(self.name, lambda term, level: self.labels.get(f"{term}[{level}]", level))

    def where(self, stage: int, tree: DecisionTree, node: int) -> str:
        """The patients who come to a node of a stage's stored tree."""
        branches = branches_along(tree, self.rule.stage(stage).encoding, tree.way_to(node))
        return " and ".join(map(self.branch, branches)) or "everybody"

    def _choice_by_absolute_benefit(self, stage: int, least: float, in_use: list[str]) -> str:
        rule = self.rule.stage(stage)
        threshold = f"{number(least * self.multiple)}, in {self.unit}"
        if len(in_use) == 1:
            whose = "nobody's" if in_use[0] == self.reference(stage) else "everybody's"
            return f"The same choice for everybody, {in_use[0]}: {whose} expected benefit is above {threshold}."
        other = self.arm(stage, rule.arms[1]) if len(rule.arms) == 2 else "the best other arm"
        return (
            f"Choose {other} when its expected benefit is above {threshold}; otherwise {self.reference(stage)}. "
            f"That benefit depends on {self._sources(rule)}."
        )

    def _choice_by_score(self, stage: int) -> str:
        rule = self.rule.stage(stage)
        reference = self.reference(stage)
        higher = self.rule.outcome.better == "higher"
        threshold = number(self.rule.outcome.direction * rule.cutoff, self.digits[stage - 1])
        depends = f"which depends on {self._sources(rule)}"
        if len(rule.arms) != 2:
            best = "highest" if higher else "lowest"
            return f"Choose the arm with the {best} score, {depends}; {reference} scores {threshold}."
        formula = self._formula(stage)
        score = f"the score {formula}" if formula else f"the score, {depends},"
        side = "above" if higher else "below"
        other = self.arm(stage, rule.arms[1])
        return f"Choose {other} when {score} is {side} {threshold}; otherwise {reference}."

    def _formula(self, stage: int) -> str | None:
        """The score of a rule of two arms as a sum; None if it is not a short sum of plain terms."""
        rule = self.rule.stage(stage)
        if rule.coefficients is None or rule.curve or rule.encoding.has_splines:
            return None
        if len(rule.encoding.columns) > _MOST_TERMS_SPELLED_OUT:
            return None
        digits = self.digits[stage - 1]
        intercept, *slopes = rule.coefficients[0]
        parts = [number(intercept, digits)]
        for slope, term in zip(slopes, rule.encoding.names, strict=True):
            sign = "+" if slope > 0 else "-"
            parts.append(f"{sign} {number(abs(slope), digits)} × [{self.name(term)}]")
        return " ".join(parts)

    def _sources(self, rule: StageRule) -> str:
        """The columns that a rule reads, or their number if they are many."""
        names = [self.name(source) for source in rule.deciding_encoding.sources]
        if len(names) > _MOST_TERMS_SPELLED_OUT:
            return f"{len(names)} characteristics"
        return listed(names)

    # The gain and the verdict

    @property
    def values(self) -> PolicyValues | None:
        """The value of the rule and of its rivals; None if they were not estimated."""
        return self.results.values

    @property
    def among(self) -> str:
        """Whom values and average effects describe, with a leading space; empty for everybody."""
        return " among patients for whom the choice was open" if self.results.inference.population == "overlap" else ""

    @property
    def gain(self) -> str:
        """What the gain is called."""
        return "Net gain" if self.less_cost else "Gain"

    @property
    def less_cost(self) -> str:
        """What is taken off a gain, with a leading comma; empty if treatment has no cost."""
        cost = self.results.method.cost(self.results.cohort)
        return f", less {number(cost * self.multiple)} for leaving {self.reference(1)}" if cost else ""

    def gain_sentence(self) -> str:
        """The rule's gain over the best untailored policy."""
        if self.values is None:
            return "The rule's gain was not estimated."
        rival = self.values.best_untailored
        subject = f"{self.gain} over {self.policy(rival.policy)}{self.among}"
        if rival.same_as_rule:
            return f"{subject}: 0, because every held-out rule chose just that."
        gain = rival.gain
        interval = f"{self.level} interval {self.interval(gain.low, gain.high)}"
        change = "a fall" if self.rule.outcome.better == "lower" else "a rise"
        meaning = f"where a gain means {change} in {self.unit}{self.less_cost}"
        return f"{subject}: {self.amount(gain.estimate)} ({interval}), {meaning}.{self.caveat}"

    @property
    def caveat(self) -> str:
        """Why a rule that tailors nothing has a gain other than zero, with a leading space; else empty."""
        if self.values is None or self.values.best_untailored.same_as_rule:
            return ""
        stages = range(1, len(self.rule.stages) + 1)
        if any(len(self.arms_in_use(stage)) > 1 for stage in stages):
            return ""
        return " Refitted without a fold of patients, the rule sometimes chose otherwise."

    def verdict_sentence(self) -> str:
        """The verdict as a headline, without a full stop."""
        return _VERDICTS[self.results.verdict.name]


def _digits_needed(results: Results, index: int) -> int:
    """The usual digits, and one more for each power of ten by which the terms outweigh the effect's spread.

    Terms far from zero, such as a calendar year, cancel against the intercept and lose digits.
    """
    modifiers = results.design(index).data.modifiers
    largest_values = np.maximum(modifiers.max(axis=0), -modifiers.min(axis=0))
    slopes = np.nan_to_num(results.stages[index].fit.refit.coefficients[:, 1:])
    largest_sum = np.abs(slopes) @ largest_values
    effect_sd = np.maximum(results.effects(index)[1:].std(axis=1), 1e-300)
    harmless_ratio = 5
    ratio = np.max(largest_sum / effect_sd, initial=harmless_ratio)
    return _USUAL_DIGITS + int(np.log10(ratio / harmless_ratio))
