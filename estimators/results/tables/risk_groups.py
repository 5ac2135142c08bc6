"""Effects by quarter of baseline risk, as the PATH statement asks (Kent et al. 2020)."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ...columns.labels import text
from ...core.arrays import Flags
from ...data.scores import Mean, Scores, subgroup_size, supports_interval
from ..results import Results
from .columns import table
from .protection import protect_groups

_QUARTILES = np.array([0.25, 0.5, 0.75])


def risk_table(results: Results) -> pd.DataFrame:
    """Each arm's doubly robust benefit and ratio, by quarter of the outlook on the reference arm, best first."""
    quarters = _quarters(results)
    arms = range(1, len(results.cohort.stages[0].arms))
    parts = [_line(results, arm, members) | {"quarter": k} for arm in arms for k, members in enumerate(quarters, 1)]
    return protect_groups(table("risk_groups", parts), results, partition_keys=("arm",))


def risk_gradient(results: Results, arm: int) -> Mean | None:
    """An arm's benefit in the last quarter less that in the first; None if there are no quarters."""
    quarters, held_out = _quarters(results), results.held_out
    if not quarters or held_out is None:
        return None
    benefit = results.cohort.outcome.direction * (held_out.arm_scores[0][arm] - held_out.arm_scores[0][0])
    first, last = (results.scored(benefit).of_group(members) for members in (quarters[0], quarters[-1]))
    unseen = [*unseen_events(results, arm, quarters[0]), *unseen_events(results, arm, quarters[-1])]
    return (last - first).mean().widened(results.inference.level, *unseen)


def _quarters(results: Results) -> list[Flags]:
    """By the held-out expected outcome on the reference arm; none unless all four can have an interval."""
    held_out = results.held_out
    if held_out is None or held_out.absolute is None or not results.cohort.stages[0].covariates.names:
        return []
    sampling = results.population
    risk = -results.cohort.outcome.direction * held_out.absolute.reference
    quarter = np.quantile(risk, _QUARTILES, weights=sampling.weights, method="inverted_cdf").searchsorted(risk)
    quarters = [quarter == k for k in range(len(_QUARTILES) + 1)]
    return quarters if all(supports_interval(members, sampling) for members in quarters) else []


def _line(results: Results, arm: int, members: Flags) -> dict[str, Any]:
    held_out, outcome, sampling = results.held_out, results.cohort.outcome, results.population
    assert held_out is not None and held_out.absolute is not None
    scores = outcome.direction * (results.arm_scores[arm] - results.arm_scores[0])
    benefit = results.scored(scores).mean(members)
    benefit = benefit.widened(results.inference.level, *unseen_events(results, arm, members))
    line = asdict(benefit) | {
        "rows": subgroup_size(members, sampling),
        "predicted_reference": np.average(held_out.absolute.reference, weights=sampling.weights * members),
    }
    # Only a risk has a number needed to treat, and its interval is unbounded unless the benefit is clear.
    if outcome.declared.is_risk and benefit.low > 0:
        line["needed_to_treat"] = 1 / benefit.estimate
    return line | arms_in_group(results, arm, members)


def arms_in_group(results: Results, arm: int, members: Flags) -> dict[str, Any]:
    """A group's doubly robust mean under an arm and under the reference, and their ratio where that has a meaning."""
    sampling = results.population.take(np.flatnonzero(members))
    on_reference, on_arm = results.arm_scores[[0, arm]][:, members]
    outcome = results.cohort.outcome
    means = np.average([on_reference, on_arm], axis=1, weights=sampling.weights)
    if outcome.has_ratios:  # with no events, a doubly robust mean can fall just below zero
        means = means.clip(0, 1 if outcome.declared.is_risk else None)
    line = {"arm": text(results.cohort.stages[0].arms[arm]), "on_reference": means[0], "on_arm": means[1]}
    ratio = Scores(on_arm, sampling, results.inference).ratio_to(Scores(on_reference, sampling, results.inference))
    if ratio and has_ratio(results, arm, members):
        line |= dict(zip(("ratio", "ratio_low", "ratio_high"), ratio, strict=True))
    return line


def unseen_events(results: Results, arm: int, members: Flags) -> list[float]:
    """For the reference and an arm in a group: the standard error that its few events do not show, or else zero."""
    cohort = results.cohort
    received = cohort.stages[0].arm
    return [cohort.outcome.unseen_events(members & (received == k), cohort.sampling.n_imputations) for k in (0, arm)]


def has_ratio(results: Results, arm: int, members: Flags) -> bool:
    """Whether a ratio has a meaning, and both arms have events enough for one."""
    return bool(results.cohort.outcome.recorded.min() >= 0) and not any(unseen_events(results, arm, members))
