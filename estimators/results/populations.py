"""How the patients of a validation differ from those that the rule was fitted on."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..columns import labels
from ..core.arrays import Floats
from ..core.rounding import rounded_moments, rounded_share
from ..spec.disclosure import Disclosure
from ..terms.encoding import RARE, SMALLEST_LEVEL

_NUMBERS = ["run_mean", "run_sd", "mean", "sd", "difference"]
_DECIMALS_OF_A_SHARE = 3  # more would give away the count that it is a share of


@dataclass(frozen=True)
class Population:
    """Analysed rows, with any imputed copies. The index is the row's number in its file."""

    frame: pd.DataFrame
    weight: str | None

    def known(self, name: str) -> "_Column":
        """A column, in the rows that have it: at a later stage, those of the patients who reached it."""
        rows = self.frame[name].notna().to_numpy()
        weights = labels.as_floats(self.frame[self.weight]) if self.weight else np.ones(len(rows))
        return _Column(self.frame[name][rows], weights[rows] / weights[rows].sum(), self.n_copies)

    @property
    def n_copies(self) -> int:
        """1 without imputation."""
        return len(self.frame) // self.frame.index.nunique()


@dataclass(frozen=True)
class _Column:
    values: pd.Series
    shares: Floats  # each row's, of the weights
    n_copies: int

    @property
    def n_differing(self) -> float:
        """The rows whose number is not the median. If they are few, the mean is their count in disguise."""
        values = labels.as_floats(self.values)
        return np.count_nonzero(values != np.median(values)) / self.n_copies


def compare_populations(
    run: Population, new: Population, columns: Sequence[str], categories: Collection[str], disclosure: Disclosure
) -> pd.DataFrame:
    """A number's mean and SD, or a level's share, in each population; and the standardised `difference`, new less run.

    `categories` are the numeric columns that are codes.
    """
    lines = []
    for name in columns:
        both = run.known(name), new.known(name)
        is_number = name not in categories and all(labels.is_numeric(column.values) for column in both)
        describe = _number if is_number else _levels
        lines += [{"column": name} | line for line in describe(both, disclosure)]
    table = pd.DataFrame(lines, columns=["column", "level", *_NUMBERS])
    return _with_difference(table.astype({"column": "str", "level": "str"} | dict.fromkeys(_NUMBERS, float)))


def rounded_populations(table: pd.DataFrame, run: Population, new: Population) -> pd.DataFrame:
    """The table of `compare_populations`, as a report may show it."""
    is_level = table["level"].notna()
    for prefix, population in (("run_", run), ("", new)):
        columns = [population.known(name) for name in table["column"]]
        sizes = np.array([len(column.values) / column.n_copies for column in columns])
        differing = [0 if level else column.n_differing for column, level in zip(columns, is_level, strict=True)]
        mean, sd = rounded_moments(table[f"{prefix}mean"], table[f"{prefix}sd"], sizes, differing)
        share = rounded_share(table[f"{prefix}mean"].where(is_level), sizes)
        sd = np.where(is_level, np.sqrt(share * (1 - share)), sd)
        table = table.assign(**{f"{prefix}mean": np.where(is_level, share, mean), f"{prefix}sd": sd})
    return _with_difference(table)


def _with_difference(table: pd.DataFrame) -> pd.DataFrame:
    pooled_sd = np.sqrt((table["run_sd"] ** 2 + table["sd"] ** 2) / 2)
    change = table["mean"] - table["run_mean"]
    return table.assign(difference=(change / pooled_sd).mask(np.isclose(table["mean"], table["run_mean"], 1e-12, 0), 0))


def _number(both: Sequence[_Column], disclosure: Disclosure) -> Iterator[dict[str, Any]]:
    line = {}
    for prefix, column in zip(("run_", ""), both, strict=True):
        values = labels.as_floats(column.values)
        if not disclosure.small([column.n_differing, len(values) / column.n_copies]).any():
            mean = column.shares @ values
            line |= {f"{prefix}mean": mean, f"{prefix}sd": np.sqrt(column.shares @ (values - mean) ** 2)}
    yield line


def _levels(both: Sequence[_Column], disclosure: Disclosure) -> Iterator[dict[str, Any]]:
    """A label that is rare in both populations may be somebody's own words, so such labels are pooled."""
    known = labels.Index(run_labels := labels.factorize(both[0].values)[1])
    counts, shares = [], []
    for column in both:
        codes, found, sizes = labels.factorize(column.values)
        names = [labels.text(each if (k := known.position(each)) is None else run_labels[k]) for each in found]
        counts.append(pd.Series(sizes / column.n_copies).groupby(names).sum())
        shares.append(pd.Series(np.bincount(codes, column.shares)).groupby(names).sum())
    count, share = (pd.concat(each, axis=1).fillna(0) for each in (counts, shares))
    level = count.index.where(count.max(axis=1) >= max(SMALLEST_LEVEL, disclosure.threshold), RARE)
    count, share = (each.groupby(level, sort=False).sum() for each in (count, share))
    # A column's levels add up to the population, so one small count hides them all.
    shown = np.where(disclosure.small(count.to_numpy()).any(axis=0), np.nan, share.to_numpy().clip(0, 1))
    for name, (before, now) in zip(share.index, shown, strict=True):
        spreads = {"run_sd": np.sqrt(before * (1 - before)), "sd": np.sqrt(now * (1 - now))}
        yield {"level": name, "run_mean": before, "mean": now} | spreads


def shares_of(counts: Mapping[str, float], total: float, disclosure: Disclosure) -> dict[str, float]:
    """Some counts of rows that exclude each other, as shares. All are NaN if one, or the remainder, is small."""
    sizes = np.array([*counts.values(), total - sum(counts.values())]).round(6)
    if disclosure.small(sizes).any():
        return dict.fromkeys(counts, np.nan)
    shares = {name: count / total for name, count in counts.items()}
    return (
        {name: round(share, _DECIMALS_OF_A_SHARE) for name, share in shares.items()} if disclosure.threshold else shares
    )
