"""What the protocol named in advance: its subgroups, and its secondary outcomes."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ...core.arrays import Flags, Floats
from ...data.grouping import Grouping
from ...data.scores import subgroup_size, supports_interval
from ...numerics.score_test import score_test
from ..policies import Policy, untailored
from ..results import Results
from .columns import table
from .protection import protect_groups
from .risk_groups import arms_in_group, has_ratio, unseen_events


def planned_subgroup_table(results: Results) -> pd.DataFrame:
    """Each arm against the reference in each subgroup, with the tests that the groups' effects are all the same."""
    arms = range(1, len(results.cohort.stages[0].arms))
    parts = [line for grouping in results.groupings for arm in arms for line in _lines(results, grouping, arm)]
    return protect_groups(table("planned_subgroups", parts), results, partition_keys=("by", "arm"))


def _lines(results: Results, grouping: Grouping, arm: int) -> Iterator[dict[str, Any]]:
    sampling, received = results.population, results.cohort.stages[0].arm
    groups = {title: grouping.group == position for position, title in enumerate(grouping.titles)}
    groups = {
        title: members
        for title, members in groups.items()
        if supports_interval(members, sampling) and {0, arm} <= set(np.unique(received[members]).tolist())
    }
    on_reference, on_arm = results.arm_scores[[0, arm]]
    tests = _interaction_tests(results, arm, list(groups.values()))
    for title, members in groups.items():
        difference = results.scored(on_arm - on_reference).mean(members)
        difference = difference.widened(results.inference.level, *unseen_events(results, arm, members))
        line = {"by": grouping.column, "group": title, "rows": subgroup_size(members, sampling)}
        yield line | arms_in_group(results, arm, members) | asdict(difference) | tests


def _interaction_tests(results: Results, arm: int, groups: list[Flags]) -> dict[str, float]:
    """Robust tests that the groups share one difference, and one ratio; none if some arm of one has few events."""
    if len(groups) < 2 or any(any(unseen_events(results, arm, members)) for members in groups):
        return {}
    sampling = results.population
    weights = sampling.weights

    def p_value(by_group: Floats) -> float:
        return score_test(((by_group[1:] - by_group[0]) * weights).T, sampling.cluster, sampling.imputation).p

    scores = np.array(
        [[results.scored(results.arm_scores[k]).of_group(rows).values for rows in groups] for k in (arm, 0)]
    )
    tests = {"p_difference": p_value(scores[0] - scores[1])}
    means = np.average(scores, axis=2, weights=weights, keepdims=True)
    if has_ratio(results, arm, groups[0]) and (means > 0).all():
        of_logs = np.log(means) + scores / means
        tests["p_ratio"] = p_value(of_logs[0] - of_logs[1])
    return tests


def secondary_table(results: Results) -> pd.DataFrame:
    """Each secondary outcome's mean under each policy, and its difference from that under the reference arm."""
    if not results.secondary:
        return table("secondary", [])
    sampling, inference = results.population, results.inference
    n_arms = len(results.cohort.stages[0].arms)
    # The share of patients to whom each policy gives each arm: the mean of scores that are that arm's indicator.
    indicators = (np.eye(n_arms)[arm, :, None].repeat(sampling.n_rows, axis=1) for arm in range(n_arms))
    shares = np.transpose([[scores.mean() for _, scores in _policies(results, each)] for each in indicators])
    parts = []
    for secondary in results.secondary:
        if secondary.fixed is None:
            continue
        unseen = np.array(secondary.unseen_events)
        for (policy, scores), share in zip(_policies(results, secondary.fixed), shares, strict=True):
            mean = results.scored(scores).mean().widened(inference.level, *(share * unseen))
            difference = results.scored(scores - secondary.fixed[0]).mean()
            difference = difference.widened(inference.level, *((share - np.eye(n_arms)[0]) * unseen))
            line = {"column": secondary.column, "policy": policy.name} | asdict(mean)
            if secondary.counts_events:
                line |= {"estimate": max(mean.estimate, 0), "low": max(mean.low, 0)}
            limits = {"difference_low": difference.low, "difference_high": difference.high}
            parts.append(line | {"difference": difference.estimate} | limits)
    return table("secondary", parts)


def _policies(results: Results, by_arm: Floats) -> list[tuple[Policy, Floats]]:
    """The held-out rule, if there is one; each arm for everybody; and under a capacity, each arm at random."""
    arms = results.cohort.stages[0].arms
    policies = {Policy("always", (arm,)): scores for arm, scores in zip(arms, by_arm, strict=True)}
    if held_out := results.held_out:
        of_rule = by_arm[held_out.choices[0], np.arange(by_arm.shape[1])]
        rivals = untailored(by_arm, held_out.capacity, results.sample, results.population)
        policies = {Policy("rule"): of_rule} | policies | {each.policy: each.scores for each in rivals}
    return list(policies.items())
