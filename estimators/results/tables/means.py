"""The mean of held-out scores, with sampling weights, clusters and imputations handled once."""

import numpy as np

from ...core.arrays import Flags, Floats
from ...data.cohort import Cohort
from ...numerics.sandwich import FEWEST_CLUSTERS, covariance, critical_value, rubin

SMALLEST_SUBGROUP = 20


def mean_of(
    scores: Floats, cohort: Cohort, level: float, members: Flags | None = None, disagreement: Floats | None = None
) -> dict[str, float]:
    weights, estimates, variances = cohort.sampling.weights * (1 if members is None else members), [], []
    for share in (
        weights * rows / (weights @ rows) for rows in cohort.sampling.each_imputation() if weights @ rows > 0
    ):
        estimates.append(share @ scores)
        # The folds' rules share training data, so their errors do not average out where they disagree.
        errors = np.column_stack([scores - estimates[-1], 0 * scores if disagreement is None else disagreement / 2])
        variances.append([[np.trace(covariance(errors * share[:, None], cohort.sampling.cluster))]])
    estimate, variance = (part.item() for part in rubin(np.array(estimates)[:, None], np.array(variances)))
    clusters = None if cohort.sampling.cluster is None else cohort.sampling.cluster[weights > 0]
    reach = critical_value(level, clusters) * np.sqrt(variance)
    return {"estimate": estimate, "low": estimate - reach, "high": estimate + reach, "se": np.sqrt(variance)}


def subgroup_mean(scores: Floats, cohort: Cohort, level: float, members: Flags) -> dict[str, float] | None:
    """None for a group too small for an interval."""
    size = round(members.sum() / cohort.sampling.n_imputations)
    if size < SMALLEST_SUBGROUP or (
        cohort.sampling.cluster is not None and len(np.unique(cohort.sampling.cluster[members])) < FEWEST_CLUSTERS
    ):
        return None
    return {"rows": size} | mean_of(scores, cohort, level, members)
