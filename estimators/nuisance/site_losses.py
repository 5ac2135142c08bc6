"""Sites that lose more or fewer of their patients than a model expects, as small sites have no coefficients."""

import numpy as np

from ..core.arrays import Floats, Ints
from ..data.sites import Sites

_CRITICAL = 2.33  # one-sided, at 1%


def site_ratios(
    sites: Sites | None, arm: Ints, *, lost: Floats, at_risk: Floats, expected: Floats, copies: int
) -> Floats | None:
    """Under each arm, the losses in each row's site over those that a model `expected` there: shape (arms, rows).

    None if the sites' crude losses, for how long their rows were `at_risk`, differ no more than chance allows.
    The ratios are not shrunken, so that a site's arms stay alike.
    """
    n_arms = arm.max() + 1
    crude_rate = np.bincount(arm, lost) / np.maximum(np.bincount(arm, at_risk), 1e-300)
    for site in () if sites is None else sites.codes:
        cell, n_cells = site * n_arms + arm, (site.max() + 1) * n_arms
        if _cells_differ(cell, lost - crude_rate[arm] * at_risk, copies):
            observed, modelled = np.bincount(cell, lost, n_cells), np.bincount(cell, expected, n_cells)
            ratio = np.divide(observed, modelled, out=np.where(observed > 0, np.inf, 1), where=modelled > 0)
            return ratio.reshape(-1, n_arms)[site].T
    return None


def _cells_differ(cell: Ints, residuals: Floats, copies: int) -> bool:
    """The score test of a random effect: whether two residuals of one cell tend to have one sign."""
    squares = copies * residuals**2  # a row's imputed copies are no pair
    products = (np.bincount(cell, residuals) ** 2).sum() - squares.sum()
    variance = 2 * ((np.bincount(cell, squares) ** 2).sum() - copies * (squares**2).sum())
    return bool(products > _CRITICAL * np.sqrt(max(variance, 0)) > 0)
