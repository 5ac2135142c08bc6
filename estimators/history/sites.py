"""Sites, such as hospitals, as every model adjusts for them: by a few columns, however many sites there are.

Large sites get an indicator each. The others are known by the arms that they gave, which holds all that makes a site a
confounder (Mundlak 1978). No such column is asked of a new patient. An arm counts as a site's choice only if no
contraindication forced it: a site that gives the drug to all but the allergic gave both arms, yet cannot compare them.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..columns import labels
from ..core.arrays import Flags, Floats, Ints, column_sd, indicators, stack_columns, totals_by
from ..core.errors import DataError
from ..spec.specification import StagePlan
from ..terms import Columns, Term
from ..terms.encoding import MOST_LEVELS
from ..terms.regions import most_in_arm

_ROWS_PER_LEVEL = 30  # with fewer on average, a category's indicators would be fitted to noise
_FEW_LEVELS = 20  # so many always get indicators
_FEWEST_LEVELS = 5  # of a confounder that may be a site
_MOST_ALONE = 0.05  # the share of the rows that its one-arm levels may hold before they matter
_LEAST_WITHIN = 0.1  # the share of the arms' variance that must lie within sites,
_ENOUGH_WITHIN = 100  # unless it is as much as in a trial of 200 patients
_FEWEST_MIXED = 5  # sites that gave several arms, for errors to go by them
_LARGE_SHARE = 0.01  # of the rows, in a site that gets an indicator
_FEWEST_INFORMATIVE = 10  # outcomes, or events, to be expected in it


@dataclass(frozen=True)
class Sites:
    """One decision's groupings of patients: the cluster, and any confounders with many levels."""

    names: tuple[str, ...]
    codes: Ints  # each row's site: (groupings, rows)
    had_choice: Flags  # whether the row could have had its site's usual arm, in each grouping
    within: bool  # False if whole sites were given one arm, so that arms can only be compared between them
    large_share: float  # of the rows, from which a site is large enough for a coefficient of its own

    def take(self, rows: Ints) -> Self:
        """The sites of some rows."""
        return replace(self, codes=self.codes[:, rows], had_choice=self.had_choice[rows])

    @property
    def large(self) -> list[Flags]:
        """The rows of each large site, the largest first; none if arms cannot be compared within sites."""
        found = []
        for site in self.codes if self.within else ():
            shares = np.bincount(site) / len(site)
            found += [site == k for k in np.argsort(-shares, kind="stable") if shares[k] >= self.large_share]
        return found

    def as_covariates(self, arm: Ints, covariates: Floats, copies: int) -> Floats | None:
        """The columns that stand for the sites, beside these other covariates; None if there are none."""
        if not self.within:
            return None
        habits = (column for site in self.codes for column in _habits(site, arm, covariates, copies))
        columns = [*(1.0 * rows for rows in self.large), *habits]
        return stack_columns(columns, len(arm)) if columns else None

    def gave(self, arm: Ints, n_arms: int, among: Flags | bool = True) -> Flags:
        """Whether each row's site gave each arm to anybody, or to any of some rows: shape (arms, rows)."""
        return np.all([(arm_counts(site, arm, n_arms, among) > 0)[:, site] for site in self.codes], axis=0)

    def chose(self, arm: Ints, n_arms: int) -> Flags:
        """Whether each row's site gave each arm by choice, and not only as a contraindication forced it to."""
        return self.gave(arm, n_arms, self.had_choice)

    def few_mixed(self, name: str, arm: Ints) -> Flags:
        """The rows of one grouping's sites that chose several arms, if those are too few to show how sites vary."""
        site = self.codes[self.names.index(name)]
        is_mixed = np.count_nonzero(arm_counts(site, arm, arm.max() + 1, self.had_choice), axis=0) > 1
        return is_mixed[site] & (is_mixed.sum() < min(_FEWEST_MIXED, len(is_mixed)))


def site_terms(
    plan: StagePlan, terms: Mapping[str, Term], columns: Columns, cluster: str | None, copies: int
) -> dict[str, str]:
    """The terms that get no columns of their own, each with its column: the cluster, and too many categories."""
    most_levels = np.clip(len(columns) / copies / _ROWS_PER_LEVEL, _FEW_LEVELS, MOST_LEVELS)
    return {
        text: name
        for text, name, n_levels in _plain_confounders(plan, terms, columns)
        if name == cluster or n_levels > most_levels
    }


def categories_with_one_arm(
    plan: StagePlan, terms: Mapping[str, Term], columns: Columns, arm: Ints, covariates: Floats, copies: int
) -> Iterator[str]:
    """The confounders that look like sites of which some chose one arm only. They keep their own columns."""
    for _, name, n_levels in _plain_confounders(plan, terms, columns):
        if n_levels >= _FEWEST_LEVELS:
            site = labels.factorize(columns[name])[0]
            counts = arm_counts(site, arm, arm.max() + 1, could_follow_habit(site, arm, covariates))
            n_alone = counts[:, np.count_nonzero(counts, axis=0) == 1].sum()
            if n_alone > _MOST_ALONE * len(arm) and _arms_vary_within(counts / copies):
                yield name


def _plain_confounders(plan: StagePlan, terms: Mapping[str, Term], columns: Columns) -> Iterator[tuple[str, str, int]]:
    """Each term that is one column and no candidate: its text, its column, and its levels if it is a category."""
    for text in plan.terms:
        factor, *others = terms[text].factors
        if factor.column is not None and not others and text not in plan.candidates:
            columns.require([factor.column])
            column = columns[factor.column]
            yield text, factor.column, column.nunique() if factor.as_category or not labels.is_numeric(column) else 0


def _arms_vary_within(counts: Floats) -> bool:
    """Whether arms can be compared within sites with these counts. If not, whole sites were given one arm."""
    sizes = counts.sum(axis=0)
    within = sizes.sum() - ((counts**2).sum(axis=0) / sizes).sum()
    overall = sizes.sum() - (counts.sum(axis=1) ** 2).sum() / sizes.sum()
    return bool(within >= min(_LEAST_WITHIN * overall, _ENOUGH_WITHIN))


def read_sites(
    columns: Columns,
    names: Iterable[str],
    cluster: str | None,
    arm: Ints,
    covariates: Floats,
    n_informative: float,
    copies: int,
) -> Sites | None:
    """The sites in these columns, of which only the `cluster` may have given whole sites one arm.

    `n_informative` is the number of the rows' outcomes, or of their events.
    """
    groupings = {name: labels.factorize(columns[name])[0] for name in names}
    had_choice = {name: could_follow_habit(site, arm, covariates) for name, site in groupings.items()}
    usable = {
        name: site
        for name, site in groupings.items()
        if _arms_vary_within(arm_counts(site, arm, arm.max() + 1, had_choice[name]) / copies)
    }
    for name in groupings.keys() - usable.keys() - {cluster}:
        raise DataError(
            f"Nearly every one of the {groupings[name].max() + 1:,} categories of '{name}' has one arm only, so it "
            "cannot be adjusted for. If they are sites that each chose an arm, name it as `cluster`. Otherwise group "
            "them, convert the column to numbers, or leave it out."
        )
    if not groupings:
        return None
    kept = usable or groupings
    least_share = max(_LARGE_SHARE, _FEWEST_INFORMATIVE / max(n_informative, 1))
    in_each = np.all([had_choice[name] for name in kept], axis=0)
    return Sites(tuple(kept), np.array([*kept.values()]), in_each, within=bool(usable), large_share=least_share)


def centred_within(site: Ints, columns: Floats) -> Floats:
    """Some columns less their means in each site."""
    return columns - (totals_by(site, columns) / np.maximum(np.bincount(site), 1)[:, None])[site]


def _habits(site: Ints, arm: Ints, covariates: Floats, copies: int) -> list[Floats]:
    """For each row's site: the log odds of each arm against the reference, and whether it never gave each arm.

    Then comes its share of each arm beyond what its patients' covariates explain. With that column a linear
    regression's effect is the one within sites.
    """
    counts = arm_counts(site, arm, arm.max() + 1) / copies
    log_odds = np.log((counts[1:] + 0.5) / (counts[0] + 0.5))
    columns = [1.0 * by_site[site] for by_site in (*log_odds, *(counts == 0))]
    received = indicators(arm, len(counts))[1:].T
    sd = column_sd(covariates)
    z = covariates[:, sd > 0] / sd[sd > 0]
    within = centred_within(site, z)
    slopes = np.linalg.solve(within.T @ within + 1e-9 * len(z) * np.eye(z.shape[1]), within.T @ received)
    unexplained = received - z @ slopes
    columns += list((unexplained - centred_within(site, unexplained)).T)
    return [column for column in columns if np.ptp(column) > 1e-9]


_TAILS = 0, 0.001, 0.003, 0.01  # shares of an arm's patients that may lie beyond the edge of its use
_FEWEST_EXPECTED = 8  # patients in the arm beyond that edge, at its overall share
_MOST_SEARCHED = 50_000  # rows


def arm_counts(site: Ints, arm: Ints, n_arms: int, among: Flags | bool = True) -> Floats:
    """The rows of each arm in each site, of all or among some: shape (arms, sites)."""
    return np.array([np.bincount(site, in_arm * among) for in_arm in indicators(arm, n_arms)], float)


def could_follow_habit(site: Ints, arm: Ints, covariates: Floats) -> Flags:
    """Whether the commonest arm of each row's site was open to that row, by the covariates one at a time."""
    n_arms = arm.max() + 1
    habit = arm_counts(site, arm, n_arms).argmax(axis=0)[site]
    could = np.ones(len(arm), bool)
    searched = slice(None, None, 1 + len(arm) // _MOST_SEARCHED)
    for each in np.unique(habit):
        received = arm[searched] == each
        for sign in (1, -1) if received.any() else ():
            edges = _edges_of_use(sign * covariates[searched], received)
            for column in np.flatnonzero(np.isfinite(edges)):
                could &= (habit != each) | (sign * covariates[:, column] <= edges[column])
    return could | (arm == habit)


def _edges_of_use(covariates: Floats, received: Flags) -> Floats:
    """For each column, the value above which an arm was almost never given; infinite if there is none."""
    edges = np.full(covariates.shape[1], np.inf)
    most = most_in_arm(float(received.mean()))
    for edge in np.quantile(covariates[received], 1 - np.array(_TAILS), axis=0, method="higher"):
        beyond = covariates > edge
        n_beyond = beyond.sum(axis=0)
        is_closed = (n_beyond * received.mean() >= _FEWEST_EXPECTED) & (beyond[received].sum(axis=0) <= most * n_beyond)
        edges[is_closed] = edge[is_closed]
    return edges
