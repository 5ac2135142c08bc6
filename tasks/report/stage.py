"""One decision's part of the report, shaped for the template."""

import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...estimators.core.arrays import column_sd
from ...estimators.core.labels import round_step
from ...estimators.methods.linear.steps import effective_sample_size
from ...estimators.results.fit import Fit
from ...estimators.results.results import Results
from ...estimators.results.statements import Statements
from ...estimators.results.tables.protection import secret_stages
from . import figures

_MOST_ROWS = 25  # in a figure; the tables hold the rest


@dataclass(frozen=True)
class StageView:
    number: int
    results: Results
    fit: Fit
    say: Statements

    @cached_property
    def arms(self) -> list[str]:
        return [self.say.arm(self.number, arm) for arm in self.fit.rule.stages[self.number - 1].arms]

    @property
    def sentence(self) -> str:
        return self.say.rule_sentence(self.number)

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """With each term's `step`, the round change that its ratio is quoted for."""
        table, stage = self._own(self.fit.coefficients), self.results.design(self.number - 1).data
        steps = {"Intercept": (1.0, "")}
        for column, sd in zip(stage.encoding.columns, column_sd(stage.modifiers), strict=True):
            if not column.indicator:
                step = round_step(sd)
                steps[column.name] = step, f"per {step:g}"
            elif len(column.parts) == 1 and column.parts[0].level is not None:
                steps[column.name] = 1.0, f"vs {stage.encoding.levels[column.sources[0]][0]}"
        step, per = zip(*(steps.get(term, (1.0, "")) for term in table["term"]), strict=True)
        return table.assign(name=self._names(table), step=step, per=per)

    @property
    def rule_rows(self) -> list[dict[Any, Any]]:
        table = self.coefficients
        favoured = table["estimate"] * self.results.cohort.outcome.direction > 0
        arms = [self.say.arm(self.number, arm) for arm in table["arm"]]
        table = table.assign(arm_name=arms, favours=np.where(favoured, arms, self.arms[0]))
        return table[table["selected"]].to_dict("records")

    @property
    def allocation(self) -> list[dict[Any, Any]]:
        """Per arm: how many received it, are recommended it, and both. NaN where a count is suppressed."""
        cells = self.results.allocation[self.number - 1]
        shown = self._own(self.fit.allocation)["rows"].to_numpy(float, na_value=np.nan).reshape(cells.shape)
        table = pd.DataFrame({"received": cells.sum(axis=0), "rows": cells.sum(axis=1), "followed": shown.diagonal()})
        for margin in ("received", "rows"):
            # With a cell of zero, a margin gives the other cells in its line.
            exposed = self.results.disclosure.small(cells).any() and (cells == 0).any()
            if exposed or self.number in secret_stages(self.results):
                table[margin] = np.nan
            else:
                table.loc[self.results.disclosure.hidden(table[margin], cells.sum()), margin] = np.nan
        return table.assign(arm=self.arms, share=table["rows"] / cells.sum()).to_dict("records")

    @property
    def effective_sample_size(self) -> float:
        weights = self.results.stages[self.number - 1].fit.initial.weights
        if self.number in secret_stages(self.results):
            return np.nan  # with equal weights it is the count itself
        return effective_sample_size(weights) / self.results.cohort.sampling.n_imputations

    @property
    def overlap_figure(self) -> str | None:
        propensity = self.results.stages[self.number - 1].overlap.propensity
        if np.ptp(propensity, axis=1).max() == 0:
            return None
        return figures.overlap(
            propensity,
            self.results.design(self.number - 1).arm,
            self.arms,
            self.results.disclosure.threshold * self.results.cohort.sampling.n_imputations,
        )

    @cached_property
    def balance(self) -> pd.DataFrame:
        """Each term's worst imbalance over the arms, the worst term first."""
        table = self._own(self.fit.balance).set_index("term")[["unweighted", "weighted"]].abs()
        table = table.groupby("term", sort=False).max()
        table = table.loc[table.max(axis=1).sort_values(ascending=False).index]
        return table.assign(name=[self.say.name(term) for term in table.index])

    @property
    def balance_figure(self) -> str | None:
        return figures.balance(self.balance.head(_MOST_ROWS)) if len(self.balance) else None

    @property
    def path_figure(self) -> str | None:
        table = self._own(self.fit.path)
        if table["lambda"].nunique() < 2 or table["standardized"].isna().all():
            return None
        chosen = self.coefficients.query("selected and term != 'Intercept'")
        return figures.path(table.assign(name=self._names(table)), list(chosen["name"]), self.fit.rule.scale)

    @cached_property
    def candidates(self) -> pd.DataFrame:
        """The selected modifiers first, then those nearest to selection."""
        table = self.coefficients.query("term != 'Intercept'")
        table = table.assign(z=(table["full_estimate"] / table["full_se"]).abs())
        return table.sort_values(["selected", "selection_rate", "z"], ascending=False)

    @cached_property
    def bootstrap(self) -> pd.DataFrame:
        table = self._own(self.fit.bootstrap).dropna(subset="low")
        return table.assign(name=self._names(table))

    @cached_property
    def profile(self) -> pd.DataFrame:
        """A column of means per recommended arm, then the p-value."""
        table = self._own(self.fit.profile)
        means = table.pivot_table("mean", "term", "recommended", sort=False)
        return pd.concat([means, table.groupby("term", sort=False)["p"].first()], axis=1).dropna(subset="p")

    @property
    def split(self) -> pd.DataFrame:
        return self.coefficients.query("term != 'Intercept'").dropna(subset="split_low")

    @property
    def linear(self) -> bool:
        return self.fit.rule.stages[self.number - 1].curve is None

    @property
    def abridged(self) -> bool:
        return len(self.candidates) > _MOST_ROWS

    @property
    def forest_figure(self) -> str | None:
        table = self.candidates.head(_MOST_ROWS)
        if table[["full_estimate", "selection_rate"]].isna().all(axis=None):
            return None
        shown = {key: table[f"full_{key}"] * table["step"] for key in ("estimate", "low", "high")}
        if self.say.ratio:
            shown = {key: np.exp(values.clip(-12, 12)) for key, values in shown.items()}
        names = [f"{name}, {per}" if per else name for name, per in zip(table["name"], table["per"], strict=True)]
        scale = self.fit.rule.scale.removeprefix("log ")
        label = f"{'Multiplies' if self.say.ratio else 'Adds to'} the treatment's {scale}"
        return figures.forest(table.assign(name=names, **shown), label, self.say.ratio)

    @cached_property
    def subgroups(self) -> pd.DataFrame:
        table, names = self._own(self.fit.subgroups), []
        for by, group, arm in zip(table["by"], table["group"], table["arm"], strict=True):
            name = "everybody" if by == "everybody" else f"{self.say.name(by)}: {group}"
            if by == "recommended":
                name = f"recommended {self.say.arm(self.number, group)}"
            names.append(self._with_arm(name, arm))
        return table.assign(name=names)

    @property
    def subgroup_figure(self) -> str | None:
        table = self.subgroups.head(_MOST_ROWS)
        scaled = {key: table[key] * self.say.multiple for key in ("estimate", "low", "high")}
        compared = self.arms[1] if len(self.arms) == 2 else "the arm"
        label = f"{self.say.unit}: {compared} minus {self.arms[0]}"
        return (
            figures.subgroups(table.assign(**scaled), textwrap.fill(label[0].upper() + label[1:], 80))
            if len(table)
            else None
        )

    @property
    def tailored(self) -> bool:
        return bool(self.fit.rule.stages[self.number - 1].encoding.columns)

    @property
    def average_effects(self) -> list[str]:
        """Whether the arms differ at all: what a reader asks next when tailoring does not help."""
        sentences, say = [], self.say
        for row in self.subgroups.query("by == 'everybody'").to_dict("records"):
            arm = say.arm(self.number, row["arm"])
            favoured = arm if row["estimate"] * self.results.cohort.outcome.direction > 0 else self.arms[0]
            reading = f"which favours {favoured}" if row["low"] * row["high"] > 0 else "so neither is clearly better"
            sentences.append(
                f"On average, {arm} rather than {self.arms[0]} changes {say.unit} by "
                f"{'+' * (row['estimate'] > 0)}{say.amount(row['estimate'])} "
                f"({say.interval(row['low'], row['high'])}), {reading}."
            )
        return sentences

    def _own(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table["stage"] == self.number]

    def _names(self, table: pd.DataFrame) -> list[str]:
        pairs = list(zip(table["term"], table["arm"], strict=True))
        names = {(term, arm): self._with_arm(self.say.name(term), arm) for term, arm in set(pairs)}
        return [names[pair] for pair in pairs]

    def _with_arm(self, name: str, arm: str) -> str:
        return name if len(self.arms) == 2 else f"{name} ({self.say.arm(self.number, arm)})"
