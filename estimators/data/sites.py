"""Sites, such as hospitals, as every model adjusts for them: by a few columns, however many sites there are.

Large sites get an indicator each. The others are known by the arms that they gave, which holds all that makes a site a
confounder (Mundlak 1978). No such column is asked of a new patient.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..columns import labels
from ..core.arrays import Flags, Floats, Ints, indicators, stack_columns
from ..core.errors import DataError
from ..spec.specification import StagePlan
from ..terms import Columns, Term
from ..terms.encoding import MOST_LEVELS

_ROWS_PER_LEVEL = 30  # with fewer on average, a category's indicators would be fitted to noise
_FEW_LEVELS = 20  # so many always get indicators
_LEAST_WITHIN = 0.1  # the share of the arms' variance that must lie within sites
_FEWEST_MIXED = 5  # sites that gave several arms, unless those are half of all
_LARGE_SHARE = 0.01  # of the rows, in a site that gets an indicator
_FEWEST_INFORMATIVE = 10  # outcomes, or events, to be expected in it


@dataclass(frozen=True)
class Sites:
    """One decision's groupings of patients: the cluster, and any confounders with many levels."""

    names: tuple[str, ...]
    codes: Ints  # each row's site: (groupings, rows)
    within: bool  # False if whole sites were given one arm, so that arms can only be compared between them
    any_large: bool = False  # whether some site has an indicator of its own

    def take(self, rows: Ints) -> Self:
        """The sites of some rows."""
        return replace(self, codes=self.codes[:, rows])

    def gave(self, arm: Ints, n_arms: int) -> Flags:
        """Whether each row's site gave each arm to anybody: shape (arms, rows)."""
        return np.all([(_counts(site, arm, n_arms) > 0)[:, site] for site in self.codes], axis=0)


def site_terms(
    plan: StagePlan, terms: Mapping[str, Term], columns: Columns, cluster: str | None, copies: int
) -> dict[str, str]:
    """The terms that stand for sites, each with its column: the cluster, and categories with too many levels."""
    most_levels = np.clip(len(columns) / copies / _ROWS_PER_LEVEL, _FEW_LEVELS, MOST_LEVELS)
    found = {}
    for text in plan.terms:
        factor, *others = terms[text].factors
        if others or factor.column is None or text in plan.candidates:
            continue
        column = columns[factor.column]
        is_category = factor.as_category or not labels.is_numeric(column)
        if factor.column == cluster or (is_category and column.nunique() > most_levels):
            found[text] = factor.column
    return found


def _arms_vary_within(site: Ints, arm: Ints) -> bool:
    """Whether arms can be compared within these sites. If not, whole sites were given one arm."""
    counts = _counts(site, arm, arm.max() + 1)
    sizes = counts.sum(axis=0)
    within = sizes.sum() - ((counts**2).sum(axis=0) / sizes).sum()
    overall = sizes.sum() - (counts.sum(axis=1) ** 2).sum() / sizes.sum()
    n_mixed = np.count_nonzero(counts.max(axis=0) < sizes)
    return bool(within >= _LEAST_WITHIN * overall and n_mixed >= min(_FEWEST_MIXED, len(sizes) / 2))


def read_sites(
    columns: Columns, names: Iterable[str], arm: Ints, n_informative: float, copies: int, may_be_whole: str | None
) -> tuple[Sites | None, Floats | None]:
    """The sites in these columns, and the covariates that stand for them.

    `n_informative` is the number of the rows' outcomes, or of their events. Only the grouping `may_be_whole` may
    have given whole sites one arm.
    """
    groupings = {name: labels.factorize(columns[name])[0] for name in names}
    usable = {name: site for name, site in groupings.items() if _arms_vary_within(site, arm)}
    for name in groupings.keys() - usable.keys() - {may_be_whole}:
        raise DataError(
            f"Nearly every one of the {groupings[name].max() + 1:,} categories of '{name}' has one arm only, so it "
            "cannot be adjusted for. If they are sites that each chose an arm, name it as `cluster`. Otherwise group "
            "them, convert the column to numbers, or leave it out."
        )
    if not usable:
        return Sites(tuple(groupings), np.array([*groupings.values()]), within=False) if groupings else None, None
    large = [column for site in usable.values() for column in _large_sites(site, n_informative)]
    added = large + [column for site in usable.values() for column in _habits(site, arm, copies)]
    sites = Sites(tuple(usable), np.array([*usable.values()]), within=True, any_large=bool(large))
    return sites, stack_columns(added, len(arm)) if added else None


def _large_sites(site: Ints, n_informative: float) -> list[Floats]:
    """An indicator of each site that is large enough for a coefficient of its own, the largest first."""
    shares = np.bincount(site) / len(site)
    n_large = np.count_nonzero(shares >= max(_LARGE_SHARE, _FEWEST_INFORMATIVE / max(n_informative, 1)))
    return [1.0 * (site == large) for large in np.argsort(-shares, kind="stable")[:n_large]]


def _habits(site: Ints, arm: Ints, copies: int) -> list[Floats]:
    """For each row's site, the log odds of each arm against the reference, and whether it never gave each arm."""
    counts = _counts(site, arm, arm.max() + 1) / copies
    log_odds = np.log((counts[1:] + 0.5) / (counts[0] + 0.5))
    return [1.0 * by_site[site] for by_site in (*log_odds, *(counts == 0)) if by_site.min() < by_site.max()]


def _counts(site: Ints, arm: Ints, n_arms: int) -> Floats:
    """The rows of each arm in each site: shape (arms, sites)."""
    return np.array([np.bincount(site, in_arm) for in_arm in indicators(arm, n_arms)])
