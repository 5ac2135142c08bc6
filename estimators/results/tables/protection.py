"""Applying a plan's disclosure threshold to each table."""

import numpy as np
import pandas as pd

from ..results import Results
from .descriptive import allocation_table


def protected(name: str, table: pd.DataFrame, results: Results) -> pd.DataFrame:
    """Groups under the threshold are left out, and counts that would give one away are null."""
    disclosure = results.disclosure
    if name == "details":
        counts = table["name"].str.startswith("patients")
        return table.assign(value=table["value"].mask(counts & disclosure.small(table["value"])))
    if not disclosure.threshold or "rows" not in table:
        return table
    stage = table["stage"] if "stage" in table else pd.Series(1, table.index)
    cells, totals = allocation_table(results), np.take(results.stage_sizes, stage - 1)
    hidden = stage.isin(secret_stages(results)).to_numpy(copy=True)
    if name == "allocation":  # the report shows its margins, and with those one cell gives the rest
        return disclosure.blank(table, rows=hidden | stage.isin(stage[disclosure.small(table["rows"])]).to_numpy())
    dropped = disclosure.small(table["rows"])
    hidden |= name == "sensitivity"  # its groups overlap, so sums and differences of them give the recommended groups
    if name == "enhanced":  # it compares the cells of the allocation
        dropped |= table["recommended"].isin(cells.loc[disclosure.small(cells["rows"]), "recommended"]).to_numpy()
    # Rows with the same key are parts of one stage's patients.
    keys = ["by", "arm"] if name == "subgroups" else []
    parts = [stage, *(table[key] for key in keys), table["rows"] == totals]
    for _, part in table.groupby(parts):
        hidden[part.index] |= disclosure.hidden(part["rows"], totals[part.index].max())
    return disclosure.blank(table, rows=hidden)[~dropped].reset_index(drop=True)


def secret_stages(results: Results) -> list[int]:
    """Those whose size would tell that only a few patients finished before them."""
    return (np.flatnonzero(results.disclosure.small(-np.diff(results.stage_sizes)).cumsum()) + 2).tolist()
