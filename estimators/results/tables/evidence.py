"""How far the findings can be trusted: one test of all candidates, hidden confounding, and other methods."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from ...inference.comparison import Compared
from ..results import Results
from ..verdict import verdict_from_values
from .columns import table
from .means import mean_of, subgroup_mean
from .value import policies, policy_table


def heterogeneity_table(results: Results) -> pd.DataFrame:
    """The Wald test that no candidate modifies any arm's effect, from the model with every candidate."""
    parts, cluster = [], results.cohort.sampling.cluster
    for number, stage in enumerate(results.stages, 1):
        slopes = np.tile(np.arange(stage.fit.refit.selected.shape[1]) > 0, len(stage.fit.refit.selected))
        se = np.sqrt(stage.sandwich.full_covariance.diagonal())
        tested = slopes & (se > 0)
        terms, units = int(tested.sum()), np.inf if cluster is None else len(np.unique(cluster))
        if not 0 < terms < units - 1:
            continue
        z = stage.sandwich.full_centre[tested] / se[tested]
        correlation = stage.sandwich.full_covariance[np.ix_(tested, tested)] / np.outer(se[tested], se[tested])
        statistic = float(z @ np.linalg.lstsq(correlation, z)[0])
        p = chdtrc(terms, statistic)
        if cluster is not None:  # Hotelling's correction, for a covariance estimated from few units
            p = fdtrc(terms, units - terms, statistic * (units - terms) / (terms * (units - 1)))
        parts.append({"stage": number, "statistic": statistic, "terms": terms, "p": p})
    return table("heterogeneity", parts)


def sensitivity_table(results: Results) -> pd.DataFrame:
    """E-values (VanderWeele and Ding 2017) of the effect where the rule departs from each single arm.

    The gain over an arm is that effect times the share of such patients, so erasing one erases the other.
    """
    held, cohort, parts = results.held_out, results.cohort, []
    if held is None or len(cohort.stages) > 1 or held.capacity:
        return table("sensitivity", [])
    for (arm,), (policy, scores) in zip(held.fixed_arms, policies(held, cohort).items(), strict=True):
        members, level = held.choices[0] != arm, results.inference.level
        if (gain := subgroup_mean(cohort.outcome.direction * (held.rule - scores), cohort, level, members)) is None:
            continue
        gains = np.maximum([gain["estimate"], gain["low"]], 0)
        if cohort.outcome.effects_are_ratios:
            larger = max(mean_of(part, cohort, level, members)["estimate"] for part in (held.rule, scores))
            ratios = larger / np.maximum(larger - gains, 1e-3 * larger)
        else:  # their approximation, from the difference in standard deviations
            ratios = np.exp(0.91 * gains / cohort.outcome.y[results.sample.observation_weights > 0].std())
        e_values = ratios + np.sqrt(ratios * (ratios - 1))
        parts.append(
            {
                "policy": policy,
                "rows": gain["rows"],
                "ratio": ratios[0],
                "e_value": e_values[0],
                "e_value_limit": e_values[1],
            }
        )
    return table("sensitivity", parts)


def comparison_table(results: Results) -> pd.DataFrame:
    """The plan's method first. `agreement` is the share of decisions on which a rule agrees with that one's."""
    if not results.compared:
        return table("comparison", [])
    cohort, level, parts = results.cohort, results.inference.level, []
    choices = tuple(results.recommended(index) for index in range(len(results.stages)))
    main = Compared(results.method.options.label, results.selected, choices, results.held_out)
    for other in (main, *results.compared):
        agreement = np.mean(np.concatenate(other.choices) == np.concatenate(choices))
        part = {"method": other.name, "selected": ", ".join(other.selected), "agreement": agreement}
        if other.held_out:
            value = policy_table(other.held_out, cohort, level)
            verdict = verdict_from_values(value, any(np.ptp(arms) > 0 for arms in other.choices))
            part |= value.iloc[0][["estimate", "low", "high"]].to_dict() | {"verdict": verdict.name}
            if verdict.gain:
                part |= {"gain": verdict.gain.estimate, "gain_low": verdict.gain.low, "gain_high": verdict.gain.high}
        parts.append(part)
    return table("comparison", parts)
