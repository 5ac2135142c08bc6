"""A clinician's first two questions, answered in the outcome's own units. The verdict answers the third."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ..columns.labels import text
from ..core.errors import listed
from ..core.rounding import with_minus_signs
from .statements import Statements
from .tables.averages import doubly_robust
from .tables.risk_groups import risk_gradient

_LEVEL_OF_HETEROGENEITY = 0.05  # for the prespecified subgroups, over all their tests
_NEAR_A_QUARTER = 0.03


@dataclass(frozen=True)
class Answers:
    """Sentences about one stage, from its tables."""

    say: Statements
    average_effects: pd.DataFrame
    risk_groups: pd.DataFrame
    heterogeneity: pd.DataFrame
    planned_subgroups: pd.DataFrame
    stage: int = 1

    @property
    def on_average(self) -> list[str]:
        """Does the treatment work on average? A sentence for each arm against the reference."""
        return [self._on_average(row) + self._extrapolation(row) for row in self._averages]

    @property
    def who_gains(self) -> str:
        """Who gains most? Only what a test bears out is claimed."""
        sentences = [self.by_risk] if self.by_risk else []
        sources = [self.say.name(source) for source in self.say.rule.stage(1).encoding.sources]
        varies = (self.heterogeneity["p"] < _LEVEL_OF_HETEROGENEITY).any() and self.say.results.method.options.penalized
        if sources and (varies or self.say.results.verdict.name == "tailoring_helps"):
            named = listed(sources) if len(sources) < 5 else f"{len(sources)} characteristics"
            sentences.append(f"The effect {'also ' if sentences else ''}varies with {named}, as the rule below shows.")
        tests = self.planned_subgroups.drop_duplicates(["by", "arm"]).dropna(subset="p_difference")
        if differing := list(tests.loc[tests["p_difference"] * len(tests) < _LEVEL_OF_HETEROGENEITY, "by"].unique()):
            sentences.append(
                f"The gain differs between the prespecified subgroups of {listed([*map(self.say.name, differing)])}."
            )
        if sentences:
            return " ".join(sentences)
        if self.say.values is None:
            return "That was not assessed."
        return "No group was shown to gain more than another. Modest differences can be missed."

    @cached_property
    def by_risk(self) -> str:
        """The gain from the better arm in the outer quarters of baseline risk; empty unless they clearly differ."""
        say = self.say
        if not self._averages:
            return ""
        best = max(self._averages, key=self._benefit)
        arms = [text(arm) for arm in say.rule.stage(1).arms]
        gradient = risk_gradient(say.results, arms.index(best["arm"]))
        quarters = self.risk_groups[self.risk_groups["arm"] == best["arm"]].to_dict("records")
        if gradient is None or gradient.low <= 0 <= gradient.high or len(quarters) < 4:
            return ""
        sign = 1 if self._benefit(best) > 0 else -1
        better, worse = (say.arm(1, best["arm"]), say.reference(1))[::sign]
        outcome = say.rule.outcome
        is_harm = outcome.better == "lower" and (outcome.is_risk or outcome.type == "count")
        ends = ("at lowest risk", "at highest risk") if is_harm else ("with the best outlook", "with the worst outlook")
        (less, least), (more, most) = list(zip(ends, quarters[::3], strict=True))[
            :: 1 if sign * gradient.low > 0 else -1
        ]
        headline = f"Those {more}." if sign > 0 else f"Those {more} lose most from {worse}."
        return (
            f"{headline} The gain from {better} over {worse} is {self._gain(most, sign)} in the {self._part(most)} "
            f"{more}, and {self._gain(least, sign)} in the {self._part(least)} {less}, in {say.unit}."
        )

    def _part(self, group: dict[Any, Any]) -> str:
        """What a risk group is of the patients. Where many tie, it is no quarter."""
        if pd.isna(group["rows"]):
            return "group"
        share = group["rows"] / self.say.results.cohort.n_records
        return "quarter" if abs(share - 0.25) < _NEAR_A_QUARTER else f"{share:.0%}"

    @cached_property
    def _averages(self) -> list[dict[Any, Any]]:
        table = doubly_robust(self.average_effects)
        return table[table["stage"] == self.stage].to_dict("records")

    def _benefit(self, row: dict[Any, Any]) -> float:
        return self.say.rule.outcome.direction * row["estimate"]

    def _gain(self, row: dict[Any, Any], sign: int, with_level: bool = False) -> str:
        limits = self.say.interval(*sorted([sign * row["low"], sign * row["high"]]))
        level = f"{self.say.level} interval " if with_level else ""
        return with_minus_signs(f"{self.say.amount(sign * row['estimate'])} ({level}{limits})")

    def _extrapolation(self, row: dict[Any, Any]) -> str:
        """A caveat, with a leading space, if an average covers patients who never had one of its two arms."""
        rule = self.say.rule.stage(self.stage)
        lacking = {text(region.arm) for region in rule.unsupported or ()} & {row["arm"], text(rule.arms[0])}
        if self.say.among or not lacking:
            return ""
        return " That takes a model's word for the patients who almost never had one of the two."

    def _on_average(self, row: dict[Any, Any]) -> str:
        say = self.say
        arm, reference = say.arm(self.stage, row["arm"]), say.reference(self.stage)
        if row["low"] <= 0 <= row["high"]:
            change = f"{'+' * (row['estimate'] > 0)}{self._gain(row, 1, with_level=True)}"
            return f"No clear difference{say.among}: {arm} rather than {reference} changes {say.unit} by {change}."
        sign = 1 if row["estimate"] > 0 else -1
        return (
            f"{arm} does {'better' if self._benefit(row) > 0 else 'worse'} than {reference}{say.among}: "
            f"it {'raises' if sign > 0 else 'lowers'} {say.unit} by {self._gain(row, sign, with_level=True)}."
        )
