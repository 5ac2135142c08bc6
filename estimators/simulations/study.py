"""A simulation study: its cells, what their designs share, what is measured of a fit, and the table of results."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from ..api.fit import Fit
from ..core.arrays import Floats
from ..core.errors import BlipflowWarning, DataError
from ..history.resampling import step_rng
from ..history.scores import Mean
from ..results.tables.effects import doubly_robust
from ..results.verdict import Gain
from ..spec.outcome import OutcomeType

VALUE_ONLY = {"bootstrap": 0, "split": False}
NEW_PATIENTS = 20_000  # in whom a fitted rule's true value is worked out
_TEST_LEVEL = 0.05

Rng = np.random.Generator
Figures = dict[str, float]  # measures of one fit, by name; the name of a percentage holds "%"


@dataclass(frozen=True)
class Cell:
    """One method on one design."""

    design: str
    method: str
    simulate: Callable[[Rng], Figures]  # draws a data set, fits it and measures the fit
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


# What designs share


def normals(rng: Rng, n: int, count: int) -> pd.DataFrame:
    """Independent standard normal columns x1, x2 and so on."""
    return pd.DataFrame(rng.normal(size=(n, count)), columns=[f"x{k + 1}" for k in range(count)])


def draw_outcome(rng: Rng, outcome: OutcomeType, link: Floats) -> np.ndarray:
    """Normal, Poisson or Bernoulli outcomes with this linear predictor."""
    if outcome == "continuous":
        return rng.normal(link)
    return rng.poisson(np.exp(link)) if outcome == "count" else rng.binomial(1, expit(link))


# What is measured of a fit


def average_effect(fit: Fit, measure: str = "difference") -> pd.Series:
    """The first stage's doubly robust estimate and limits."""
    return doubly_robust(fit.average_effects, measure).iloc[0]


def covers(interval: pd.Series | Mean | Gain, truth: float) -> float:
    """100 if an interval holds the truth, and otherwise 0."""
    return 100.0 * (interval.low <= truth <= interval.high)


def covers_coefficient(line: pd.Series, truth: float) -> float:
    """100 if the full model's interval, in a line of `Fit.coefficients`, holds the truth; and otherwise 0."""
    return 100.0 * (line["full_low"] <= truth <= line["full_high"])


def percent(flags: np.ndarray | pd.Series) -> float:
    """The percentage that are true."""
    return 100 * float(np.mean(flags))


def warned(fit: Fit, name: str) -> float:
    """100 if a fit has the warning of this name, and otherwise 0."""
    return 100.0 * any(note.name == name for note in fit.warnings)


def tailoring_helps(fit: Fit) -> float:
    """100 if the verdict is that tailoring helps, and otherwise 0."""
    return 100.0 * (fit.verdict.name == "tailoring_helps")


def global_test_rejects(fit: Fit) -> float:
    """100 if the first stage's test of all candidates is significant, and otherwise 0."""
    return 100.0 * (fit.heterogeneity["p"].iloc[0] < _TEST_LEVEL)


# The table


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
