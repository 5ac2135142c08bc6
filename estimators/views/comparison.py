"""What a readable rule gives up against a flexible one."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..core.rounding import with_minus_signs
from ..results.fit_tables import FitTables
from ..results.statements import Statements


@dataclass(frozen=True)
class ComparisonView:
    """The compared methods, in sentences."""

    fit: FitTables
    say: Statements

    @property
    def readability(self) -> list[str]:
        """A sentence for each compared rule that is flexible where the plan's is readable, or the other way round."""
        if self.fit.comparison.empty:
            return []
        main, *others = self.fit.comparison.to_dict("records")
        return [
            self._cost(main, row) for row in others if row["readable"] != main["readable"] and pd.notna(row["lead"])
        ]

    def _cost(self, main: dict[Any, Any], other: dict[Any, Any]) -> str:
        say = self.say
        sign = 1 if main["readable"] else -1
        readable, flexible = (main["method"], other["method"])[::sign]
        low, high = sorted([sign * other["lead_low"], sign * other["lead_high"]])
        if low == high == 0:
            return f"Readability costs nothing here: in held-out patients, {flexible} always chose as {readable} did."
        finding = "Readability has a cost" if low > 0 else "Readability was not shown to cost anything"
        if high < 0:
            finding = "The readable rule does better"
        amounts = with_minus_signs(
            f"{say.amount(sign * other['lead'])} ({say.level} interval {say.interval(low, high)})"
        )
        return f"{finding}: the flexible {flexible} gains {amounts} over {readable}, in {say.unit}{say.less_cost}."
