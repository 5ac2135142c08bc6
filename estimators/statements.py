"""The rule, its gain and the verdict in plain words, for the terminal, `summary()` and the report."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd

from .errors import listed
from .labels import text
from .rule import Rule, StageRule
from .verdict import Verdict

_MOST_TERMS_SPELLED_OUT = 6


def number(value: float, digits: int = 3) -> str:
    """Significant digits, without an exponent at everyday sizes."""
    if value == 0 or not 1e-5 <= abs(value) < 1e9:
        return f"{value + 0:.{digits}g}"
    return f"{value:,.{max(digits - 1 - int(np.floor(np.log10(abs(value)))), 0)}f}"


@dataclass(frozen=True)
class Statements:
    rule: Rule
    allocation: pd.DataFrame
    verdict: Verdict
    level: float
    precision: float  # the standard error of the mean outcome
    labels: Mapping[str, str] = field(default_factory=dict)

    def name(self, term: str) -> str:
        """A column or term under its label. A level keeps its column's label: 'Region: North'."""
        column, bracket, level = term.partition("[")
        if term not in self.labels and bracket and level.endswith("]") and "[" not in level:
            return f"{self.labels.get(column, column)}: {level[:-1]}"
        return self.labels.get(term, term)

    def arm(self, stage: int, label: object) -> str:
        """An arm's label, with its column where the label alone says nothing."""
        treatment, label = self.rule.stages[stage - 1].treatment, text(label)
        bare = label.casefold() in ("yes", "no", "true", "false") or not any(map(str.isalpha, label))
        return self.labels.get(f"{treatment}[{label}]", f"{self.name(treatment)} = {label}" if bare else label)

    def policy(self, policy: str) -> str:
        if policy.startswith("gain over "):
            return self.policy(policy.removeprefix("gain over "))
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
        """Risks read best per hundred."""
        return 100 if self.rule.outcome.type == "binary" else 1

    @property
    def unit(self) -> str:
        outcome = self.rule.outcome
        if outcome.exposure:
            time = self.labels.get(outcome.exposure, f"unit of {outcome.exposure}")
            return f"{self.name(outcome.column)} per {time}"
        per = {"binary": " per 100 patients", "count": " per patient"}.get(outcome.type, "")
        return self.name(outcome.column) + per

    def amount(self, value: float) -> str:
        """An outcome or a gain, all to the decimals that the value's precision supports."""
        se = self.precision * self.multiple
        decimals = max(1 - int(np.floor(np.log10(se))), 0) if se > 0 else 3
        decimals = min(decimals, 1) if self.multiple == 100 and se > 0.3 else decimals
        return f"{round(value * self.multiple, decimals) + 0:,.{decimals}f}"

    def interval(self, low: float, high: float) -> str:
        return f"{self.amount(low)} to {self.amount(high)}"

    def rule_sentence(self, stage: int = 1) -> str:
        rule = self.rule.stages[stage - 1]
        used = [arm for arm, share in self.shares(stage).items() if share > 0]
        if len(used) == 1:
            sentence = f"The same choice for everybody, {self.arm(stage, used[0])}"
            if not rule.encoding.columns:
                return f"{sentence}: no characteristic was selected to tailor it."
            return f"{sentence}: the effect varies with {self._sources(rule)}, but never changes the choice here."
        best = "highest" if self.rule.outcome.better == "higher" else "lowest"
        reference = self.arm(stage, rule.arms[0])
        if len(rule.arms) != 2:
            return (
                f"Choose the arm with the {best} score, which depends on {self._sources(rule)}; {reference} scores 0."
            )
        return f"Choose {self.arm(stage, rule.arms[1])} when {self._condition(rule)}; otherwise {reference}."

    def formula(self, rule: StageRule, arm: int = 1) -> str:
        intercept, *slopes = rule.coefficients[arm - 1]
        terms = [(slope, column) for slope, column in zip(slopes, rule.encoding.columns, strict=True) if slope]
        signed = (f" {'+' if b > 0 else '-'} {number(abs(b), 4)} × [{self.name(c.name)}]" for b, c in terms)
        return number(intercept, 4) + "".join(signed)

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
        )

    def verdict_sentence(self) -> str:
        return {
            "tailoring_helps": "Tailoring helps",
            "no_evidence": "No evidence that tailoring helps",
            "not_assessed": "Whether tailoring helps was not assessed",
        }[self.verdict.name]

    def _sources(self, rule: StageRule) -> str:
        names = [self.name(source) for source in rule.encoding.sources]
        return listed(names) if len(names) <= _MOST_TERMS_SPELLED_OUT else f"{len(names)} characteristics"

    def _condition(self, rule: StageRule) -> str:
        """As thresholds where the rule is simple enough, else as a score."""
        sign = 1 if self.rule.outcome.better == "higher" else -1
        intercept, *slopes = (sign * value for value in rule.coefficients[0])
        columns = rule.encoding.columns
        levels = [k for k in range(len(columns)) if self._is(rule, k)]
        numbers = [k for k in range(len(columns)) if k not in levels]
        if len(columns) == 1 and levels:
            return self._is(rule, 0, slopes[0] > 0)
        if len(numbers) == 1 and len(levels) <= 1 and len(rule.encoding.sources) == len(columns):
            (k,), (low, high) = numbers, rule.ranges[numbers[0]]

            def beyond(start: float) -> str:
                cut = -start / slopes[k]
                # Enough digits to place the cut within the range, however far that is from zero.
                digits = 3 + max(int(np.ceil(np.log10(max(abs(cut), 1e-300) / (high - low)))), 0)
                return f"{'above' if slopes[k] > 0 else 'below'} {number(cut, digits)}"

            other = (f" ({beyond(intercept + slopes[j])} if {self._is(rule, j)})" for j in levels)
            return f"{self.name(columns[k].name)} is {beyond(intercept)}{''.join(other)}"
        side = "above" if sign > 0 else "below"
        if len(columns) > _MOST_TERMS_SPELLED_OUT:
            return f"the score, which depends on {self._sources(rule)}, is {side} 0"
        return f"the score {self.formula(rule)} is {side} 0"

    def _is(self, rule: StageRule, index: int, holds: bool = True) -> str:
        """'diabetes is yes' for an indicator column; empty for any other."""
        column = rule.encoding.columns[index]
        if len(column.parts) != 1 or not column.indicator:
            return ""
        name, level = column.sources[0], column.parts[0].level
        if level is None:
            return f"{self.name(column.name)} is {int(holds)}"
        reference, *others = rule.encoding.levels[name]
        return f"{self.name(name)} is {level if holds else reference if len(others) == 1 else f'not {level}'}"
