"""The groups that the rule makes: who they are, and how they fare."""

from typing import Any

import numpy as np
import pandas as pd

from ...columns.labels import text
from ...core.arrays import Floats, column_moments
from ...data.scores import SMALLEST_SUBGROUP
from ...inference.subgroups import SubgroupEffects
from ...numerics.group_tests import hommel, welch_p_values
from ...numerics.sandwich import critical_value
from ..results import Results
from .columns import EVERYBODY, table
from .protection import large_enough, protect_groups, secret_terms

_MOST_SCORE_GROUPS = 20


def profile_table(results: Results) -> pd.DataFrame:
    """Each covariate's mean by recommendation, with Welch's test adjusted by Hommel's method."""
    parts = []
    for index in range(len(results.stages)):
        parts += _stage_profile(results, index)
    return table("profile", parts)


def _stage_profile(results: Results, index: int) -> list[dict[str, Any]]:
    """One part of the table for each recommended group that is large enough."""
    sampling = results.design(index).sampling
    stage = results.cohort.stages[index]
    covariates = stage.covariates
    recommended = results.recommended(index)
    arms = [arm for arm in range(len(stage.arms)) if large_enough(recommended == arm, results)]
    if len(arms) < 2 or not covariates.names:
        return []
    groups = [recommended == arm for arm in arms]
    sizes = np.array([members.sum() / sampling.n_imputations for members in groups])
    moments = [column_moments(covariates.values, sampling.weights * members) for members in groups]
    means = np.array([mean for mean, _ in moments])  # (groups, covariates)
    variances = np.array([variance for _, variance in moments])
    p_values = _adjusted_p_values(means, variances, sizes)

    if results.disclosure.threshold:
        # An indicator's mean is a count in disguise, and one group's gives away the other's.
        is_indicator = np.isclose(variances, means * (1 - means)).all(axis=0)
        rarer_counts = np.round(np.minimum(means, 1 - means) * sizes[:, None])
        secret = is_indicator & results.disclosure.small(rarer_counts).any(axis=0)
        secret |= np.isin(covariates.names, list(secret_terms(results, index)))
        # In full, it is also a fraction whose denominator is the group's size.
        means[:, is_indicator] = means[:, is_indicator].round(2)
        variances[:, is_indicator] = np.nan
        means[:, secret] = variances[:, secret] = np.nan
        p_values[secret] = np.nan

    shared = {"stage": index + 1, "term": covariates.names, "p": p_values}
    return [
        shared | {"recommended": text(stage.arms[arm]), "mean": mean, "sd": np.sqrt(variance)}
        for arm, mean, variance in zip(arms, means, variances, strict=True)
    ]


def _adjusted_p_values(means: Floats, variances: Floats, sizes: Floats) -> Floats:
    """Welch's test of equal means for each covariate, adjusted by Hommel's method."""
    # The test divides by each group's variance, which is zero for a covariate that defines the groups.
    floor = 1e-12 * (variances.max(axis=0) + means.var(axis=0)) + 1e-20 * means[0] ** 2 + 1e-200
    unbiased_variances = (variances + floor) * (sizes / (sizes - 1))[:, None]
    return hommel(welch_p_values(means, unbiased_variances, sizes))


def enhanced_table(results: Results) -> pd.DataFrame:
    """Within each recommended group, and then overall: those who followed the rule against the rest."""
    effects = results.subgroup_effects
    groups = table("enhanced", [] if effects is None else [_enhanced_columns(results, effects)])
    groups = groups[groups["rows"] >= SMALLEST_SUBGROUP].reset_index(drop=True)
    if not results.disclosure.threshold:
        return groups
    # A line compares the cells of its recommended arm in the allocation, so none of those may be small.
    has_small_cell = results.disclosure.small(results.allocation[0]).any(axis=1)
    arms = results.cohort.stages[0].arms
    exposed = [text(arms[arm]) for arm in np.flatnonzero(has_small_cell)]
    return protect_groups(groups, results, also_drop=groups["recommended"].isin(exposed).to_numpy())


def _enhanced_columns(results: Results, effects: SubgroupEffects) -> dict[str, Any]:
    cohort = results.cohort
    arms = cohort.stages[0].arms
    sizes = np.bincount(results.recommended(0), minlength=len(arms)) // cohort.sampling.n_imputations
    followers, others = effects.means
    repeats = pd.DataFrame(effects.validated)  # pandas passes over the repeats that failed
    estimate = repeats.mean()
    # The repeats share their data, so their spread is not divided by their number.
    half_width = critical_value(results.inference.level) * repeats.std()
    return {
        "recommended": [*map(text, arms), EVERYBODY],
        "rows": [*sizes, sizes.sum()],
        "followers": followers,
        "others": others,
        "apparent": followers - others,
        "estimate": estimate,
        "low": estimate - half_width,
        "high": estimate + half_width,
        "repeats": repeats.count(),
    }


def score_table(results: Results) -> pd.DataFrame:
    """The effect that a benefit score stands for, averaged in up to twenty groups of the score."""
    return protect_groups(table("score", _score_groups(results)), results)


def _score_groups(results: Results) -> list[dict[str, Any]]:
    effect = results.stages[0].fit.effect
    if effect is None:
        return []
    score = results.effects(0)[1]
    copies = results.cohort.sampling.n_imputations
    n_groups = min(_MOST_SCORE_GROUPS, len(score) // (SMALLEST_SUBGROUP * copies))
    if n_groups < 2 or np.ptp(score) == 0:
        return []
    groups = np.array_split(score.argsort(), n_groups)
    return [{"score": score[rows].mean(), "effect": effect[rows].mean(), "rows": len(rows)} for rows in groups]
