"""Absolute benefit by baseline risk, the prespecified subgroups and the secondary outcomes, shaped for the template."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ..results.fit_tables import FitTables
from ..results.policies import Policy
from ..results.statements import Statements
from ..spec.outcome import Outcome
from . import figures
from .canvas import Picture


@dataclass(frozen=True)
class BenefitView:
    """The parts of benefit.html."""

    fit: FitTables
    say: Statements
    secondary_outcomes: tuple[Outcome, ...] = ()

    @property
    def quarters(self) -> list[dict[Any, Any]]:
        """The lines of the risk groups, each with its `arm_name`."""
        return [row | {"arm_name": self.say.arm(1, row["arm"])} for row in self.fit.risk_groups.to_dict("records")]

    @property
    def planned(self) -> pd.DataFrame:
        """The prespecified subgroups, each with the `heading` of its test and its `name`."""
        table = self.fit.planned_subgroups
        several_arms = len(self.fit.rule.stage(1).arms) > 2
        arms = [f" ({self.say.arm(1, arm)})" * several_arms for arm in table["arm"]]
        keys = list(zip(table["by"], table["group"], arms, strict=True))
        return table.assign(
            heading=[self.say.name(by) + arm for by, _, arm in keys],
            name=[self.say.name(f"{by}[{group}]") + arm for by, group, arm in keys],
        )

    @property
    def planned_figure(self) -> Picture | None:
        """Their forest plot."""
        table = self.planned
        if table.empty:
            return None
        return figures.subgroups(table.assign(by=""), self.say.difference_label(1), self.say.multiple)

    @property
    def secondary(self) -> list[dict[str, Any]]:
        """Per secondary outcome: its own wording `say`, its `outcome`, and its `lines` with each policy's `name`."""
        arms = self.fit.rule.stage(1).arms
        policies = [Policy("rule"), *(Policy(kind, (arm,)) for kind in ("always", "random") for arm in arms)]
        by_name = {policy.name: policy for policy in policies}
        parts = []
        for outcome in self.secondary_outcomes:
            lines = self.fit.secondary[self.fit.secondary["column"] == outcome.column].to_dict("records")
            if lines:
                rule = self.say.rule.model_copy(update={"outcome": outcome})
                say = replace(self.say, rule=rule, se=max(line["se"] for line in lines))
                lines = [line | {"name": self.say.policy(by_name[line["policy"]])} for line in lines]
                parts.append({"say": say, "outcome": outcome, "lines": lines})
        return parts
