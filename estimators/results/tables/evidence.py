"""How far the findings can be trusted: one test of all candidates, hidden confounding, and other methods."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from ...core.arrays import Flags, Floats
from ...data.scores import Mean, subgroup_size, supports_interval
from ...inference.comparison import Compared
from ...inference.evaluator import fixed_policies
from ...inference.policy_value import HeldOut
from ..policies import Policy, arm_labels, policy_values
from ..results import Results
from ..verdict import verdict_from_values
from .columns import table
from .protection import protect_groups

_LOG_RISK_RATIO_PER_SD = 0.91  # VanderWeele and Ding's approximation for a difference in means
_LEAST_SHARE_OF_MEAN = 1e-3  # keeps a ratio finite when a gain is as large as the mean itself


def heterogeneity_table(results: Results) -> pd.DataFrame:
    """The test that no candidate modifies any arm's effect: a score test where there is one, or else Wald's."""
    sampling = results.cohort.sampling
    n_clusters = np.inf if sampling.cluster is None else sampling.n_units
    parts = []
    for number, stage in enumerate(results.stages, 1):
        sandwich = stage.sandwich
        if sandwich.joint_test:
            if sandwich.joint_test.terms:
                parts.append({"stage": number} | asdict(sandwich.joint_test))
            continue
        is_slope = np.ones_like(stage.fit.selected)
        is_slope[:, 0] = False
        se = np.sqrt(sandwich.full_covariance.diagonal())
        tested = is_slope.ravel() & (se > 0)
        n_terms = int(tested.sum())
        if not 0 < n_terms < n_clusters - 1:
            continue
        se = se[tested]
        z = sandwich.full_centre[tested] / se
        correlation = sandwich.full_covariance[np.ix_(tested, tested)] / np.outer(se, se)
        statistic = float(z @ np.linalg.lstsq(correlation, z)[0])
        p = _wald_p_value(statistic, n_terms, n_clusters)
        parts.append({"stage": number, "statistic": statistic, "terms": n_terms, "p": p})
    return table("heterogeneity", parts)


def _wald_p_value(statistic: float, n_terms: int, n_clusters: float) -> float:
    """By chi-squared; or with Hotelling's correction, for a covariance estimated from finitely many clusters."""
    if np.isinf(n_clusters):
        return chdtrc(n_terms, statistic)
    residual_df = n_clusters - n_terms
    return fdtrc(n_terms, residual_df, statistic * residual_df / (n_terms * (n_clusters - 1)))


def sensitivity_table(results: Results) -> pd.DataFrame:
    """E-values (VanderWeele and Ding 2017) of the effect where the rule departs from each single arm.

    The gain over an arm is that effect times the share of such patients, so erasing one erases the other.
    """
    groups = table("sensitivity", _e_values(results))
    # The groups overlap, so sums and differences of their sizes would give the recommended groups.
    return protect_groups(groups, results, hide_every_size=True)


def _e_values(results: Results) -> list[dict[str, Any]]:
    held_out = results.held_out
    cohort = results.cohort
    if held_out is None or len(cohort.stages) != 1 or held_out.capacity or held_out.cost:
        return []
    parts = []
    for fixed, scores in zip(fixed_policies(cohort), held_out.fixed, strict=True):
        departs = held_out.choices[0] != fixed.arms(results.design(0))
        if not supports_interval(departs, cohort.sampling):
            continue
        ratios = _risk_ratios(results, held_out.rule, scores, departs)
        e_value, e_value_limit = ratios + np.sqrt(ratios * (ratios - 1))
        part = {
            "policy": Policy("always", arm_labels(cohort, fixed)).name,
            "rows": subgroup_size(departs, cohort.sampling),
            "ratio": ratios[0],
            "e_value": e_value,
            "e_value_limit": e_value_limit,
        }
        parts.append(part)
    return parts


def _risk_ratios(results: Results, rule_scores: Floats, arm_scores: Floats, members: Flags) -> Floats:
    """The members' gain from the rule and its lower limit, as risk ratios of at least 1."""
    outcome = results.cohort.outcome
    gain = results.scored(outcome.direction * (rule_scores - arm_scores)).mean(members)
    gains = np.maximum([gain.estimate, gain.low], 0)
    if not outcome.has_ratios:
        outcome_sd = results.sample.y[results.sample.outcome_weights() > 0].std()
        return np.exp(_LOG_RISK_RATIO_PER_SD * gains / outcome_sd)
    means = [results.scored(scores).mean(members) for scores in (rule_scores, arm_scores)]
    larger = max(mean.estimate for mean in means)
    return larger / np.maximum(larger - gains, _LEAST_SHARE_OF_MEAN * larger)


def control_table(results: Results) -> pd.DataFrame:
    """Each negative control's mean under a `policy`, less that under the one it is set `against`."""
    parts = [
        {"column": contrast.column, "policy": contrast.policy.name, "against": contrast.against.name}
        | asdict(contrast.difference)
        | {"failed": contrast.failed}
        for contrast in results.control_contrasts
    ]
    return table("negative_controls", parts)


def comparison_table(results: Results) -> pd.DataFrame:
    """The plan's method, then each compared one. `agreement` is the share of decisions alike in the first's rule."""
    if not results.compared:
        return table("comparison", [])
    choices = tuple(results.recommended(index) for index in range(len(results.stages)))
    main = Compared(
        results.method.options.label, results.selected, choices, results.held_out, results.method.capabilities.readable
    )
    parts = []
    for method in (main, *results.compared):
        agreement = np.mean(np.concatenate(method.choices) == np.concatenate(choices))
        part = {"method": method.name, "selected": ", ".join(method.selected), "agreement": agreement}
        part["readable"] = method.readable
        if lead := _lead(method.held_out, results):
            part |= {"lead": lead.estimate, "lead_low": lead.low, "lead_high": lead.high}
        values = policy_values(method.held_out, results.sample, results.population, results.inference, results.unproven)
        if values:
            gain = values.best_untailored.gain
            part |= asdict(values.rule)
            part |= {"gain": gain.estimate, "gain_low": gain.low, "gain_high": gain.high}
            overruled = results.verdict.name == "control_failed"
            verdict = results.verdict if overruled else verdict_from_values(values, results.tailors(method.choices))
            part["verdict"] = verdict.name
        parts.append(part)
    return table("comparison", parts)


def _lead(other: HeldOut | None, results: Results) -> Mean | None:
    """How much better another method's rule does than the plan's, patient by patient. None if they are not alike."""
    own = results.held_out
    if own is None or other is None or (own.cost, own.capacity) != (other.cost, other.capacity):
        return None
    if all(map(np.array_equal, own.choices, other.choices)):
        return Mean(0.0, 0.0, 0.0, 0.0)
    lead = results.cohort.outcome.direction * (other.rule - own.rule)
    if own.cost:
        lead -= own.cost * (1.0 * (other.choices[0] > 0) - (own.choices[0] > 0))
    disagreement = np.hypot(own.disagreement, other.disagreement)
    return results.scored(lead, disagreement).mean()
