"""The text of `Fit.summary()`."""

from collections.abc import Iterable

import pandas as pd

from ..core.notes import Note
from ..core.rounding import number
from ..rules.rule import Rule
from .results import Results
from .statements import Statements

_COLUMNS = ("arm", "term", "selected", "estimate", "full_estimate", "full_low", "full_high")
_OF_LEAVES = ("where", "recommended", "arm", "fitted", "estimate", "low", "high")
_MOST_COLUMNS = 10


def summary_text(
    results: Results,
    rule: Rule,
    coefficients: pd.DataFrame,
    leaves: pd.DataFrame,
    importance: pd.DataFrame,
    warnings: Iterable[Note],
) -> str:
    """The rule, its coefficients (or else its leaves, or its leading columns), its gain and the warnings."""
    say = Statements(results, rule)
    method = results.method
    outcome = rule.outcome
    lines = [
        f"{method.title}, {method.options.variant} variant",
        f"{results.cohort.n_records:,} rows; {outcome.type} outcome '{outcome.column}', {outcome.better} is better",
    ]
    columns: list[str] = list(_COLUMNS)
    if results.replicates:
        columns.append("selection_rate")
    for stage in range(1, len(rule.stages) + 1):
        heading = f"Stage {stage}" if len(rule.stages) > 1 else "Rule"
        rows = coefficients.loc[coefficients["stage"] == stage, columns]
        if len(leaves):
            rows = leaves[list(_OF_LEAVES)].rename(columns={"estimate": "held out"})
        elif len(importance):
            rows = importance[["column", "share", "changed"]].head(_MOST_COLUMNS)
        lines += [
            "",
            f"{heading}: {say.rule_sentence(stage)}",
            f"Scale: {rule.scale} against {say.reference(stage)}.",
            rows.to_string(index=False, float_format=number, na_rep=""),
        ]
    if say.values or results.verdict.name == "control_failed":
        lines += ["", say.gain_sentence(), f"{say.verdict_sentence()}."]
    elif not results.inference.folds:
        lines += ["", "To estimate the rule's gain, fit with inference={'folds': 5}."]
    if results.held_out and say.no_advice:  # without folds, it would fit an outcome model that nobody asked for
        lines.append(say.no_advice)
    lines += [f"Warning, {note}" for note in warnings]
    return "\n".join(lines)
