"""The groups that the rule makes: who they are, and how they fare."""

from itertools import product

import numpy as np
import pandas as pd

from ...core.arrays import Flags, column_moments
from ...core.labels import text
from ...nuisance.propensity import LEAST_PROPENSITY
from ...numerics.sandwich import critical_value
from ...outcomes import SurvivalOutcome
from ..results import Results
from .columns import table
from .means import SMALLEST_SUBGROUP


def profile_table(results: Results) -> pd.DataFrame:
    """Each covariate's mean by recommendation, with Welch's test adjusted by Hommel's method."""
    from statsmodels.stats.multitest import multipletests  # slow to import, and a fit seldom needs them
    from statsmodels.stats.oneway import anova_generic

    parts = []
    for index in range(len(results.stages)):
        cohort, recommended = results.design(index).cohort, results.recommended(index)
        stage = cohort.stages[0]
        names = stage.covariates.names
        groups = {arm: recommended == k for k, arm in enumerate(stage.arms)}
        groups = {arm: rows for arm, rows in groups.items() if _large_enough(rows, results)}
        if len(groups) < 2 or not names:
            continue
        values = stage.covariates.values
        means, variances = np.array(
            [column_moments(values, cohort.sampling.weights * rows) for rows in groups.values()]
        ).swapaxes(0, 1)
        sizes = np.array([rows.sum() / cohort.sampling.n_imputations for rows in groups.values()])
        floor = 1e-12 * (variances.max(axis=0) + means.var(axis=0)) + 1e-20 * means[0] ** 2 + 1e-200
        p = [
            anova_generic(m, v * sizes / (sizes - 1), sizes).pvalue
            for m, v in zip(means.T, (variances + floor).T, strict=True)
        ]
        adjusted = np.array(multipletests(p, method="hommel")[1])
        # An indicator's mean is a count in disguise, and one group's gives away the other's.
        two_valued, fewer = np.isclose(variances, means * (1 - means)).all(axis=0), np.minimum(means, 1 - means)
        secret = two_valued & results.disclosure.small(np.round(fewer * sizes[:, None])).any(axis=0)
        if results.disclosure.threshold:  # and in full, it is a fraction whose denominator is the group's size
            means[:, two_valued], variances[:, two_valued] = means[:, two_valued].round(2), np.nan
        means[:, secret] = variances[:, secret] = adjusted[secret] = np.nan
        for arm, mean, variance in zip(groups, means, variances, strict=True):
            parts.append(
                {
                    "stage": index + 1,
                    "recommended": text(arm),
                    "term": names,
                    "mean": mean,
                    "sd": np.sqrt(variance),
                    "p": adjusted,
                }
            )
    return table("profile", parts)


def enhanced_table(results: Results) -> pd.DataFrame:
    if (enhancement := results.subgroup_effects) is None:
        return table("enhanced", [])
    arms, repeats = results.cohort.stages[0].arms, pd.DataFrame(enhancement.validated)
    # The repeats share their data, so their spread is not divided by their number.
    estimate, reach = repeats.mean(), critical_value(results.inference.level, None) * repeats.std()
    sizes = np.bincount(results.recommended(0), minlength=len(arms)) // results.cohort.sampling.n_imputations
    followers, others = enhancement.means
    part = {"recommended": [*map(text, arms), "everybody"], "rows": [*sizes, sizes.sum()], "repeats": repeats.count()}
    part |= {"followers": followers, "others": others, "apparent": followers - others}
    frame = table("enhanced", [part | {"estimate": estimate, "low": estimate - reach, "high": estimate + reach}])
    return frame[frame["rows"] >= SMALLEST_SUBGROUP].reset_index(drop=True)


def survival_table(results: Results) -> pd.DataFrame:
    """Weighted Kaplan-Meier curves on a grid of times, by recommendation (held out, if possible) and arm."""
    cohort, parts = results.cohort, []
    if not isinstance(cohort.outcome, SurvivalOutcome):
        return table("survival", [])
    stage, grid = cohort.stages[0], np.linspace(0, cohort.outcome.survival.horizon, 101)
    recommended = results.held_out.choices[0] if results.held_out else results.recommended(0)
    for (k, advised), (j, received) in product(enumerate(stage.arms), repeat=2):
        if _large_enough(cell := (recommended == k) & (stage.arm == j), results):
            weights = cohort.sampling.weights[cell] / np.maximum(
                results.stages[0].overlap.propensity[j, cell], LEAST_PROPENSITY
            )
            times, survival_probability = cohort.outcome.survival.take(cell).curve(weights)
            curve = np.r_[1, survival_probability][times.searchsorted(grid, side="right")]
            parts.append({"recommended": text(advised), "received": text(received), "time": grid, "survival": curve})
    return table("survival", parts)


def score_table(results: Results) -> pd.DataFrame:
    """The effect that a benefit score stands for, averaged in twenty groups of the score."""
    effect = results.stages[0].fit.refit.effect
    if effect is None or np.ptp(score := results.effects(0)[1]) == 0 or len(score) < 2 * SMALLEST_SUBGROUP:
        return table("score", [])
    groups = np.array_split(score.argsort(), min(20, len(score) // SMALLEST_SUBGROUP))
    return table(
        "score", [{"score": score[rows].mean(), "effect": effect[rows].mean(), "rows": len(rows)} for rows in groups]
    )


def _large_enough(members: Flags, results: Results) -> bool:
    return members.sum() >= max(SMALLEST_SUBGROUP, results.disclosure.threshold) * results.cohort.sampling.n_imputations
