"""Tests of equal means in several groups, and their adjustment for being many.

statsmodels has both, and the tests hold these to its results. Importing it would take a tenth of a small run's time.
"""

import numpy as np
from scipy.special import fdtrc

from ..core.arrays import Floats


def welch_p_values(means: Floats, variances: Floats, sizes: Floats) -> Floats:
    """Welch's (1951) test for each column of the groups' means and unbiased variances: shape (groups, columns)."""
    n_groups = len(sizes)
    precisions = sizes[:, None] / variances
    shares = precisions / precisions.sum(axis=0)
    pooled_mean = (shares * means).sum(axis=0)
    between = (precisions * (means - pooled_mean) ** 2).sum(axis=0) / (n_groups - 1)
    uncertainty = ((1 - shares) ** 2 / (sizes[:, None] - 1)).sum(axis=0) / (n_groups**2 - 1)
    statistic = between / (1 + 2 * (n_groups - 2) * uncertainty)
    return fdtrc(n_groups - 1, 1 / (3 * uncertainty), statistic)


def hommel(p_values: Floats) -> Floats:
    """Hommel's (1988) adjusted p-values: for each, the largest Simes p-value of any set of hypotheses that has it."""
    order = np.argsort(p_values)
    ascending = p_values[order]
    adjusted = ascending.copy()
    for size in range(2, len(ascending) + 1):
        # Among sets of one size, the least significant has the hypothesis and the largest of the other p-values.
        of_largest = np.min(size * ascending[-size:] / np.arange(1, size + 1))
        adjusted = np.maximum(adjusted, np.minimum(size * ascending, of_largest))
    return adjusted[np.argsort(order)]
