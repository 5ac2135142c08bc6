"""A simulation study: cells that each score one method on one design, beside published figures."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..core.errors import BlipflowWarning, DataError
from ..data.resampling import step_rng

Figures = dict[str, float]


@dataclass(frozen=True)
class Cell:
    design: str
    method: str
    score: Callable[[np.random.Generator], Figures]  # draws a data set, fits it and scores the fit
    published: Mapping[str, float] = field(default_factory=dict)
    replicates: int = 400


def run_cell(cell: Cell, numbers: range, seed: int = 1) -> pd.DataFrame:
    """One row per replicate, empty where the fit failed. Methods on one design see the same data."""
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BlipflowWarning)  # the designs have poor overlap on purpose
        for number in numbers:
            try:
                rows.append(cell.score(step_rng(seed, cell.design, number)) | {"failed": 0})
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
    """One line per cell: ours (Monte Carlo error) / published."""
    names = list(dict.fromkeys(table["figure"]))
    lines = [["Design", "Method", *names, "Replicates"], ["---"] * (len(names) + 3)]
    for (design, method), cell in table.groupby(["design", "method"], sort=False):
        texts = {}
        for row in cell.to_dict("records"):
            decimals = 1 if "%" in row["figure"] and row["error"] >= 0.25 else 2 if "%" in row["figure"] else 3
            published = "" if np.isnan(row["published"]) else f" / {row['published']:g}"
            texts[row["figure"]] = f"{row['ours']:.{decimals}f} ({row['error']:.{decimals}f}){published}"
        done, failed = cell["replicates"].iloc[0], cell["failed"].iloc[0]
        count = f"{done}, and {failed} failed" if failed else str(done)
        lines.append([str(design), str(method), *(texts.get(name, "") for name in names), count])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
