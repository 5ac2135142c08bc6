"""Is the rule worth using? Only if it beats every single treatment in patients that it was not fitted on."""

from dataclasses import dataclass
from typing import Literal

import pandas as pd


@dataclass(frozen=True)
class Gain:
    over: str  # the best policy that gives everybody the same treatment
    estimate: float
    low: float
    high: float


@dataclass(frozen=True)
class Verdict:
    name: Literal["tailoring_helps", "no_evidence", "not_assessed"]
    gain: Gain | None = None


def verdict_from_values(value: pd.DataFrame, tailors: bool) -> Verdict:
    gains = value[value["policy"].str.startswith(("gain over always ", "gain over random "))].to_dict("records")
    if not gains:
        return Verdict("not_assessed")
    least = min(gains, key=lambda gain: gain["estimate"])
    gain = Gain(least["policy"].removeprefix("gain over "), least["estimate"], least["low"], least["high"])
    # Which single arm is best is itself uncertain, so the rule must beat them all.
    helps = tailors and all(gain["low"] > 0 for gain in gains)
    return Verdict("tailoring_helps" if helps else "no_evidence", gain)
