"""What the nuisance models were, and where the arms cannot be compared whatever the model."""

import numpy as np
import pandas as pd

from ...columns.labels import text
from ...nuisance.auto.stack import MEMBERS
from ..results import Results
from .columns import table
from .protection import secret_terms


def nuisance_table(results: Results) -> pd.DataFrame:
    """A line for each model that `auto` or `ensemble` chose."""
    parts = []
    for number, (data, stage) in enumerate(zip(results.cohort.stages, results.stages, strict=True), 1):
        for choice in stage.learned.choices:
            part = {
                "stage": number,
                "model": choice.model,
                "arm": text(data.arms[choice.arm]) if choice.arm else None,
                "chosen": "stack" if choice.flexible else "simple",
                "lack_of_fit": choice.lack_of_fit,
                "simple_explains": choice.simple_explains,
                "stack_explains": choice.stack_explains,
            }
            parts.append(
                part | {f"{name}_weight": weight for name, weight in zip(MEMBERS, choice.weights, strict=True)}
            )
    return table("nuisance_models", parts)


def shape_balance_table(results: Results) -> pd.DataFrame:
    """Standardised differences in squares and steps. The means have a table of their own."""
    parts = []
    for number, (data, stage) in enumerate(zip(results.cohort.stages, results.stages, strict=True), 1):
        secret = {f"{term}^2" for term in secret_terms(results, number - 1)}
        lines = [line for line in stage.overlap.balance if line.kind != "mean" and line.term not in secret]
        part = {name: [getattr(line, name) for line in lines] for name in ("term", "kind", "unweighted", "weighted")}
        if lines:
            parts.append(part | {"stage": number, "arm": [text(data.arms[line.arm]) for line in lines]})
    return table("shape_balance", parts)


def support_table(results: Results) -> pd.DataFrame:
    """Each region's size, and the shares of its rows that received and are recommended the arm that it lacks."""
    parts = []
    for index, stage in enumerate(results.stages):
        for found in stage.overlap.unsupported:
            is_recommended = results.recommended(index)[found.members] == found.arm
            part = {
                "stage": index + 1,
                "arm": text(found.region.arm),
                "region": found.region.describe(),
                "rows": found.n_rows,
                "received": found.received,
                "recommended": is_recommended.sum() / max(len(is_recommended), 1),  # trimming may have left no row
            }
            parts.append(part)
    regions = table("support", parts)
    disclosure = results.disclosure
    for name in ("received", "recommended"):  # a share is a count in disguise
        rarer = np.minimum(regions[name], 1 - regions[name]) * regions["rows"]
        regions[name] = regions[name].mask(disclosure.small(rarer.round()))
    return disclosure.blank(regions, rows=disclosure.small(regions["rows"]))
