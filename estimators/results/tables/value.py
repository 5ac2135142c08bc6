"""The values of policies, and how well the rule ranks patients. All are means of held-out AIPW scores."""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Floats
from ...core.rounding import round_step
from ...data.scores import Mean, subgroup_size, supports_interval
from ..policies import Policy, PolicyValues
from ..results import Results
from .columns import table
from .protection import protect_groups

_QUINTILES = np.array([0.2, 0.4, 0.6, 0.8])
_N_COSTS = 21
_TARGETING_QUANTILES = np.linspace(0, 0.95, 20)


def value_table(values: PolicyValues | None) -> pd.DataFrame:
    """Mean outcomes, then gains. A positive gain favours the rule, whichever direction is better."""
    if values is None:
        return table("value", [])

    def line(name: str, kind: str, mean: Mean) -> dict[str, Any]:
        return {"policy": name, "kind": kind} | asdict(mean)

    lines = [line(Policy("rule").name, "value", values.rule)]
    lines += [line(rival.policy.name, "value", rival.value) for rival in values.rivals]
    lines += [line(rival.policy.gain_name, "gain", rival.gain) for rival in values.rivals]
    return table("value", lines)


class Ranking(NamedTuple):
    """A prediction for each patient, and a score whose mean is what it predicts. Most often that is a benefit."""

    predicted: Floats  # NaN where there is none
    scores: Floats

    def cuts(self, quantiles: Floats, weights: Floats) -> Floats:
        """The distinct weighted quantiles of the predictions, in increasing order."""
        known = ~np.isnan(self.predicted)
        return np.unique(np.quantile(self.predicted[known], quantiles, weights=weights[known], method="inverted_cdf"))


def calibration_table(results: Results) -> pd.DataFrame:
    """By fifth of held-out predicted benefit: the benefit that was really seen, on the outcome's scale."""
    return by_fifths(_ranking(results, by_modifiers=False), results)


def by_fifths(ranking: Ranking | None, results: Results) -> pd.DataFrame:
    """The mean prediction and the mean score in each fifth of the predictions."""
    return protect_groups(table("calibration", [] if ranking is None else _fifths(ranking, results)), results)


def _fifths(ranking: Ranking, results: Results) -> list[dict[str, Any]]:
    sampling = results.population
    cuts = ranking.cuts(_QUINTILES, sampling.weights)
    fifths = cuts.searchsorted(ranking.predicted)
    parts = []
    for fifth in range(len(cuts) + 1):
        members = (fifths == fifth) & ~np.isnan(ranking.predicted)
        if not supports_interval(members, sampling):
            continue
        seen = results.scored(ranking.scores).mean(members)
        part = {
            "group": len(parts) + 1,
            "rows": subgroup_size(members, sampling),
            "predicted": np.average(ranking.predicted[members], weights=sampling.weights[members]),
        }
        parts.append(part | asdict(seen))
    return parts


def targeting_table(results: Results) -> pd.DataFrame:
    """The gain over the reference arm for everybody, if only those with the most predicted benefit leave it."""
    ranking = _ranking(results, by_modifiers=True)
    if ranking is None:
        return table("targeting", [])
    sampling = results.population
    parts = []
    for cut in ranking.cuts(_TARGETING_QUANTILES, sampling.weights)[::-1]:
        treated = ranking.predicted >= cut
        gain = results.scored(ranking.scores * treated).mean()
        parts.append({"share": np.average(treated, weights=sampling.weights)} | asdict(gain))
    return table("targeting", parts)


def net_benefit_table(results: Results) -> pd.DataFrame:
    """The gain over the reference arm, net of each cost, from treating those whose predicted benefit is above it."""
    ranking = _ranking(results, by_modifiers=True)
    if ranking is None:
        return table("net_benefit", [])
    sampling = results.population
    average = np.average(ranking.scores, weights=sampling.weights)
    (highest,) = ranking.cuts(_TARGETING_QUANTILES[-1:], sampling.weights)
    parts = []
    for cost in np.linspace(0, round_step(highest / (_N_COSTS - 1)) * (_N_COSTS - 1), _N_COSTS * (highest > 0)):
        treated = ranking.predicted > cost
        gain = results.scored((ranking.scores - cost) * treated).mean()
        share = np.average(treated, weights=sampling.weights)
        parts.append({"cost": cost, "share": round(share, 2), "everybody": average - cost} | asdict(gain))
    return table("net_benefit", parts)


def _ranking(results: Results, by_modifiers: bool) -> Ranking | None:
    """Each patient's benefit from the best arm other than the reference, at the first stage.

    None if the held-out models do not rank the patients.
    """
    held_out = results.held_out
    if held_out is None or held_out.absolute is None:
        return None
    predicted = held_out.absolute.by_modifiers if by_modifiers else held_out.absolute.benefit
    # Where the folds' predictions are constant, their differences are noise.
    if len(np.unique(predicted[~np.isnan(predicted)])) <= results.inference.folds:
        return None
    scores = held_out.benefit_scores(results.cohort.outcome.direction)
    return Ranking(predicted, np.where(np.isnan(predicted), 0, scores))
