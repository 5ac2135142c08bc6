"""A simulation study: cells that each try one method on one design, beside published figures."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import BlipflowWarning, DataError
from ..data.resampling import step_rng

Figures = dict[str, float]  # measures of one fit, by name; the name of a percentage holds "%"


@dataclass(frozen=True)
class Cell:
    """One method on one design."""

    design: str
    method: str
    simulate: Callable[[np.random.Generator], Figures]  # draws a data set, fits it and measures the fit
    published: Mapping[str, float] = field(default_factory=dict)  # figures to compare with
    replicates: int = 400


def run_cell(cell: Cell, numbers: range, seed: int = 1) -> pd.DataFrame:
    """Run the replicates with these numbers: one row each, empty where the fit failed.

    Methods on one design see the same data.
    """
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BlipflowWarning)  # the designs have poor overlap on purpose
        for number in numbers:
            rng = step_rng(seed, cell.design, number)
            try:
                rows.append(cell.simulate(rng) | {"failed": 0})
            except DataError:
                rows.append({"failed": 1})
    return pd.DataFrame(rows, dtype=float)


def summarise(cell: Cell, replicates: pd.DataFrame) -> pd.DataFrame:
    """Each figure's mean and Monte Carlo standard error. Failures are counted, and left out."""
    failed = int(replicates["failed"].sum())
    figures = replicates.drop(columns="failed")
    return pd.DataFrame({
        "design": cell.design,
        "method": cell.method,
        "figure": figures.columns,
        "ours": figures.mean().to_numpy(),
        "error": figures.sem().to_numpy(),
        "published": [cell.published.get(name, np.nan) for name in figures.columns],
        "replicates": len(replicates) - failed,
        "failed": failed,
    })  # fmt: skip


def as_markdown(table: pd.DataFrame) -> str:
    """Summaries as a Markdown table with one line per cell, of entries `ours (Monte Carlo error) / published`."""
    names = list(dict.fromkeys(table["figure"]))
    header = ["Design", "Method", *names, "Replicates"]
    lines = [header, ["---"] * len(header)]
    for (design, method), cell in table.groupby(["design", "method"], sort=False):
        entries = {row["figure"]: _entry(row) for row in cell.to_dict("records")}
        done = cell["replicates"].iloc[0]
        failed = cell["failed"].iloc[0]
        count = f"{done}, and {failed} failed" if failed else str(done)
        lines.append([str(design), str(method), *(entries.get(name, "") for name in names), count])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _entry(row: Mapping[Any, Any]) -> str:
    """One figure of a summary as text."""
    if "%" not in row["figure"]:
        decimals = 3
    elif row["error"] >= 0.25:  # a second decimal would be noise
        decimals = 1
    else:
        decimals = 2
    text = f"{row['ours']:.{decimals}f} ({row['error']:.{decimals}f})"
    if np.isnan(row["published"]):
        return text
    return f"{text} / {row['published']:g}"
