"""The average effects, shaped for the template."""

from dataclasses import dataclass
from typing import Any

from ..results.fit_tables import FitTables
from ..results.statements import Statements

_RATIOS = {"binary": "Risk ratio", "count": "Rate ratio"}


@dataclass(frozen=True)
class AveragesView:
    """Each estimator's difference and ratio on one line."""

    fit: FitTables
    say: Statements

    @property
    def ratio_name(self) -> str | None:
        """The heading of the ratios; None if the outcome has none."""
        if not (self.fit.average_effects["measure"] == "ratio").any():
            return None
        outcome = self.fit.rule.outcome
        return _RATIOS.get("binary" if outcome.measures_risk else outcome.type, "Ratio of means")

    @property
    def lines(self) -> list[dict[str, Any]]:
        """Each has its `contrast` and `estimator`, a `difference` and perhaps a `ratio`."""
        lines: dict[tuple[int, str, str], dict[str, Any]] = {}
        for row in self.fit.average_effects.to_dict("records"):
            stage, arm, estimator = row["stage"], row["arm"], row["estimator"]
            contrast = self.say.contrast(stage, arm)
            if len(self.fit.rule.stages) > 1:
                contrast = f"Stage {stage}: {contrast}"
            line = lines.setdefault(
                (stage, arm, estimator), {"contrast": contrast, "estimator": estimator, "ratio": None}
            )
            line[row["measure"]] = row
        return [lines[key] for key in sorted(lines, key=lambda key: key[:2])]
