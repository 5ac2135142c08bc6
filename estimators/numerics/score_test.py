"""The robust score test that selection, the checks of nuisance models and the test of all modifiers share.

Under the null hypothesis each independent unit's score is centred on zero. The statistic sets their total against
their own sum of squares. So an outlying patient, or one huge hospital, raises both, and cannot make a finding alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincc, chdtrc, fdtrc

from ..core.arrays import Floats, Ints, totals_by
from ..core.steps import Record

_ALIASED = 1e-9  # an eigenvalue of the scores' correlation matrix


@dataclass(frozen=True)
class JointTest(Record):
    """A test that several coefficients are all zero."""

    statistic: float  # about chi-squared
    terms: int
    p: float


def score_test(scores: Floats, cluster: Ints | None, imputation: Ints | None = None, overfit: float = 1.0) -> JointTest:
    """Test that the columns of `scores`, which has one line per row of the data, have mean zero.

    With imputed copies, the spread between the copies' totals is allowed for too. `overfit` is the factor by which
    fitted residuals are known to understate the variance.
    """
    copies = [slice(None)] if imputation is None else [imputation == copy for copy in np.unique(imputation)]
    by_copy = [scores[rows] if cluster is None else totals_by(cluster[rows], scores[rows]) for rows in copies]
    totals = np.array([units.sum(axis=0) for units in by_copy])
    whitening = whitening_matrix(np.mean([units.T @ units for units in by_copy], axis=0))
    if len(by_copy) > 1:
        return pooled_test(totals @ whitening / np.sqrt(overfit))
    units = by_copy[0] @ whitening
    statistic = float(np.sum(units.sum(axis=0) ** 2) / overfit)
    return JointTest(statistic, units.shape[1], _p_under_sign_flips(statistic, units))


def whitening_matrix(covariance: Floats) -> Floats:
    """The matrix that gives variables of this covariance the identity instead. Aliased directions are dropped."""
    sd = np.sqrt(covariance.diagonal())
    inverse_sd = np.divide(1, sd, out=np.zeros(len(sd)), where=sd > 0)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance * np.outer(inverse_sd, inverse_sd))
    kept = eigenvalues > _ALIASED
    return inverse_sd[:, None] * eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])


def _p_under_sign_flips(statistic: float, units: Floats) -> float:
    """The tail of the statistic if every unit's whitened score were as likely to have had the other sign.

    That distribution's mean and variance are known exactly, and a beta distribution is matched to them.
    With many like units it is chi-squared, and with a few like units it gives Hotelling's test.
    """
    n_terms = units.shape[1]
    leverage = np.einsum("ij,ij->i", units, units)
    largest = np.count_nonzero(leverage)  # the statistic cannot exceed the number of units
    variance = 2 * (n_terms - leverage @ leverage)
    if variance < 1e-8 or largest <= n_terms:
        return 1.0
    # A beta distribution is exact for normal scores, and theirs have this variance.
    variance = min(variance, 2 * n_terms * (largest - n_terms) / (largest + 2))
    share = n_terms / largest
    precision = share * (1 - share) * largest**2 / variance - 1
    return float(betaincc(share * precision, (1 - share) * precision, min(statistic / largest, 1)))


def pooled_test(estimates: Floats) -> JointTest:
    """The test D1 of Li, Raghunathan and Rubin (1991), from each imputed copy's whitened estimates.

    A few copies cannot estimate a whole covariance between them, so it takes the terms' average increase in variance.
    """
    n_copies, n_terms = estimates.shape
    if not n_terms:
        return JointTest(0.0, 0, 1.0)
    increase = (1 + 1 / n_copies) * estimates.var(axis=0, ddof=1).mean()
    statistic = float(np.sum(estimates.mean(axis=0) ** 2) / (1 + increase))
    if increase < 1e-8:
        return JointTest(statistic, n_terms, float(chdtrc(n_terms, statistic)))
    t = n_terms * (n_copies - 1)
    if t > 4:
        df = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    else:
        df = t * (1 + 1 / n_terms) * (1 + 1 / increase) ** 2 / 2
    return JointTest(statistic, n_terms, float(fdtrc(n_terms, df, statistic / n_terms)))
