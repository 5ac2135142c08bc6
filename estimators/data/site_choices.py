"""Which arms a site chose, as against those that a contraindication forced on it.

A site that gives the drug to all but the allergic gave both arms, yet can no more compare them than one that gave one.
"""

import numpy as np

from ..core.arrays import Flags, Floats, Ints, indicators
from ..terms.regions import most_in_arm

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
