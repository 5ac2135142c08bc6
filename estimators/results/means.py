"""The mean of held-out AIPW scores, with sampling weights, clusters and imputations handled once."""

import math
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Flags, Floats
from ..data.sampling import Sampling
from ..numerics.sandwich import FEWEST_CLUSTERS, cluster_df, covariance, critical_value, rubin, rubin_df, size_factors
from ..spec.inference import Inference

SMALLEST_SUBGROUP = 20  # rows


@dataclass(frozen=True)
class Mean:
    """An estimated mean, with its confidence interval and its standard error."""

    estimate: float
    low: float
    high: float
    se: float

    def widened(self, level: float, *more_errors: float) -> "Mean":
        """With further standard errors added in quadrature."""
        more = math.hypot(*more_errors)
        half_width = math.hypot(self.high - self.estimate, critical_value(level) * more)
        return Mean(self.estimate, self.estimate - half_width, self.estimate + half_width, math.hypot(self.se, more))

    @property
    def exponentiated(self) -> tuple[float, ...]:
        """For a log ratio: the ratio and its limits."""
        return tuple(np.exp(np.minimum([self.estimate, self.low, self.high], 700)))


def mean_of(
    scores: Floats,
    sampling: Sampling,
    inference: Inference,
    *,
    members: Flags | None = None,
    disagreement: Floats | None = None,
) -> Mean:
    """The weighted mean score of the `members` (by default everybody), pooled over imputations.

    For scores of the held-out rule, `disagreement` is the gap between the folds' rules. Those rules
    share training data, so their errors do not average out where they disagree.
    """
    weights = sampling.weights if members is None else sampling.weights * members
    half_gap = np.zeros(len(scores)) if disagreement is None else disagreement / 2
    cluster = sampling.cluster
    is_auto = inference.sandwich == "auto"
    clusters = None if cluster is None else cluster[weights > 0]
    factors = 1.0
    if is_auto and cluster is not None:
        factors = size_factors(cluster, weights) * np.sqrt(1 + 1 / cluster_df(clusters))
    estimates = []
    variances = []
    for in_copy in sampling.each_imputation():
        total_weight = weights @ in_copy
        if total_weight > 0:
            shares = weights * in_copy / total_weight
            mean = shares @ scores
            influence = np.column_stack([scores - mean, half_gap]) * (shares * factors)[:, None]
            estimates.append([mean])
            variances.append([[np.trace(covariance(influence, cluster))]])
    pooled, variance = rubin(np.array(estimates), np.array(variances))
    estimate = pooled.item()
    se = np.sqrt(variance.item())
    df = (
        rubin_df(np.array(estimates), variance[0], cluster_df(cluster, weights))[0] if is_auto else cluster_df(clusters)
    )
    half_width = critical_value(inference.level, df) * se
    return Mean(estimate, float(estimate - half_width), float(estimate + half_width), float(se))


def ratio_of(
    scores: Floats, other_scores: Floats, sampling: Sampling, inference: Inference
) -> tuple[float, ...] | None:
    """The ratio of two mean scores, with its limits from the log scale; None unless both means are positive."""
    mean, other_mean = np.average([scores, other_scores], axis=1, weights=sampling.weights)
    if not (mean > 0 and other_mean > 0):
        return None
    log_ratio = mean_of(np.log(mean / other_mean) + scores / mean - other_scores / other_mean, sampling, inference)
    return log_ratio.exponentiated


def group_scores(scores: Floats, members: Flags, weights: Floats) -> Floats:
    """A score for every row, whose mean and variance are those of a group's mean. Groups can then be subtracted."""
    mean = np.average(scores, weights=weights * members)
    return mean + members * (scores - mean) / np.average(members, weights=weights)


def subgroup_size(members: Flags, sampling: Sampling) -> int:
    """The number of the user's own rows in a subgroup, averaged over imputations."""
    return round(members.sum() / sampling.n_imputations)


def supports_interval(members: Flags, sampling: Sampling) -> bool:
    """Whether a subgroup has enough rows, and enough clusters, for an interval."""
    if subgroup_size(members, sampling) < SMALLEST_SUBGROUP:
        return False
    return sampling.cluster is None or len(np.unique(sampling.cluster[members])) >= FEWEST_CLUSTERS
