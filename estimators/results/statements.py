"""The rule, its gain and the verdict in plain words, for the terminal, `summary()` and the report."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd

from ..core.errors import listed
from ..core.labels import text
from ..rules.rule import Rule, StageRule
from ..rules.thresholds import conditions, number
from .verdict import Verdict

_MOST_TERMS_SPELLED_OUT = 6


@dataclass(frozen=True)
class Statements:
    rule: Rule
    allocation: pd.DataFrame
    verdict: Verdict
    level: float
    precision: float  # the standard error of the mean outcome
    digits: tuple[int, ...]  # per stage, enough for a score worked out by hand to give the same choice
    capacity: float | None
    labels: Mapping[str, str] = field(default_factory=dict)

    def name(self, term: str) -> str:
        """A column or term under its label. A level keeps its column's label: 'Region: North'."""
        if term not in self.labels and (lag := re.fullmatch(r"lag\(([^(),]+)\)", term)):
            return f"{self.name(lag[1])} at the previous visit"
        column, bracket, level = term.partition("[")
        if term not in self.labels and bracket and level.endswith("]") and "[" not in level:
            return f"{self.name(column)}: {level[:-1]}"
        return self.labels.get(term, term)

    def arm(self, stage: int, label: object) -> str:
        """An arm's label, with its column where the label alone says nothing."""
        treatment, label = self.rule.stages[stage - 1].treatment, text(label)
        bare = label.casefold() in ("yes", "no", "true", "false") or not any(map(str.isalpha, label))
        return self.labels.get(f"{treatment}[{label}]", f"{self.name(treatment)} = {label}" if bare else label)

    def policy(self, policy: str) -> str:
        if policy.startswith("gain over "):
            return self.policy(policy.removeprefix("gain over "))
        if policy.startswith("random "):
            return f"{self.arm(1, policy.removeprefix('random '))} for a random {self.capacity:.0%}"
        for arms in product(*(stage.arms for stage in self.rule.stages)):
            if policy == "always " + " then ".join(map(text, arms)):
                return ", then ".join(self.arm(k, arm) for k, arm in enumerate(arms, 1)) + " for everybody"
        return {"rule": "the rule", "observed": "observed practice"}[policy]

    def shares(self, stage: int) -> dict[str, float]:
        """The share of rows that each arm is recommended to."""
        rows = self.allocation[self.allocation["stage"] == stage].groupby("recommended", sort=False)["rows"].sum()
        return {str(arm): count / rows.sum() for arm, count in rows.items()}

    @property
    def ratio(self) -> bool:
        return self.rule.scale.startswith("log ")

    @property
    def multiple(self) -> int:
        return self.rule.outcome.multiple

    @property
    def unit(self) -> str:
        outcome = self.rule.outcome
        if outcome.exposure:
            time = self.labels.get(outcome.exposure, f"unit of {outcome.exposure}")
            return f"{self.name(outcome.column)} per {time}"
        if outcome.horizon:
            return f"mean {self.name(outcome.column)} up to {outcome.horizon:g}"
        per = {"binary": " per 100 patients", "count": " per patient"}.get(outcome.type, "")
        return self.name(outcome.column) + per

    def amount(self, value: float) -> str:
        """An outcome or a gain, all to the decimals that the value's precision supports."""
        if math.isnan(value):
            return ""
        se = self.precision * self.multiple
        decimals = max(1 - int(np.floor(np.log10(se))), 0) if se > 0 else 3
        decimals = min(decimals, 1) if self.multiple == 100 and se > 0.3 else decimals
        return f"{round(value * self.multiple, decimals) + 0:,.{decimals}f}"

    def interval(self, low: float, high: float) -> str:
        return "" if math.isnan(low) else f"{self.amount(low)} to {self.amount(high)}"

    def rule_sentence(self, stage: int = 1) -> str:
        rule = self.rule.stages[stage - 1]
        reference, limit = self.arm(stage, rule.arms[0]), ""
        if self.capacity:
            limit = (
                f" At most {self.capacity:.0%} can leave {reference}, and patients who tie for the last places do not."
            )
        elif rule.cutoff:
            limit = f" Leaving {reference} takes a benefit above {number(rule.cutoff)}."
        return self._choice(stage) + limit

    def _choice(self, stage: int) -> str:
        rule = self.rule.stages[stage - 1]
        used = [arm for arm, share in self.shares(stage).items() if share > 0]
        if len(used) == 1:
            sentence = f"The same choice for everybody, {self.arm(stage, used[0])}"
            if not rule.encoding.columns:
                return f"{sentence}: no characteristic was selected to tailor it."
            return f"{sentence}: the effect varies with {self._sources(rule)}, but never changes the choice here."
        higher, reference = self.rule.outcome.better == "higher", self.arm(stage, rule.arms[0])
        if spelled := conditions(rule, 1 if higher else -1, self.name):
            cases = "; ".join(f"{self.arm(stage, rule.arms[arm])} when {text}" for arm, text in spelled.items())
            return f"Choose {cases}; otherwise {reference}."
        if len(rule.arms) != 2:
            best = "highest" if higher else "lowest"
            return (
                f"Choose the arm with the {best} score, which depends on {self._sources(rule)}; "
                f"{reference} scores {self.threshold(stage)}."
            )
        score = f", which depends on {self._sources(rule)},"
        if len(rule.encoding.columns) <= _MOST_TERMS_SPELLED_OUT and not (rule.encoding.has_splines or rule.curve):
            score = f" {self._formula(stage)}"
        side = "above" if higher else "below"
        when = f"the score{score} is {side} {self.threshold(stage)}"
        return f"Choose {self.arm(stage, rule.arms[1])} when {when}; otherwise {reference}."

    def threshold(self, stage: int) -> str:
        cutoff = self.rule.stages[stage - 1].cutoff
        return number(cutoff if self.rule.outcome.better == "higher" else -cutoff, self.digits[stage - 1])

    def _formula(self, stage: int) -> str:
        rule, digits = self.rule.stages[stage - 1], self.digits[stage - 1]
        assert rule.coefficients is not None
        intercept, *slopes = rule.coefficients[0]
        terms = zip(slopes, rule.encoding.names, strict=True)
        signed = (f" {'+' if b > 0 else '-'} {number(abs(b), digits)} × [{self.name(term)}]" for b, term in terms)
        return number(intercept, digits) + "".join(signed)

    def gain_sentence(self) -> str:
        gain = self.verdict.gain
        if gain is None:
            return "The rule's gain was not estimated."
        if gain.low == gain.high == 0:
            return f"Gain over {self.policy(gain.over)}: 0, because every held-out rule chose just that."
        change = "a fall in" if self.rule.outcome.better == "lower" else "a rise in"
        return (
            f"Gain over {self.policy(gain.over)}: {self.amount(gain.estimate)} ({self.level * 100:g}% interval "
            f"{self.interval(gain.low, gain.high)}), where a gain means {change} {self.unit}."
        ) + self.caveat

    @property
    def caveat(self) -> str:
        """Why a rule that tailors nothing can have a gain other than zero."""
        constant = all(max(self.shares(stage).values()) == 1 for stage in range(1, len(self.rule.stages) + 1))
        differs = constant and self.verdict.gain and not self.verdict.gain.low == self.verdict.gain.high == 0
        return " Refitted without a fold of patients, the rule sometimes chose otherwise." * bool(differs)

    def verdict_sentence(self) -> str:
        return {
            "tailoring_helps": "Tailoring helps",
            "no_evidence": "No evidence that tailoring helps",
            "not_assessed": "Whether tailoring helps was not assessed",
        }[self.verdict.name]

    def _sources(self, rule: StageRule) -> str:
        names = [self.name(source) for source in rule.encoding.sources]
        return listed(names) if len(names) <= _MOST_TERMS_SPELLED_OUT else f"{len(names)} characteristics"
