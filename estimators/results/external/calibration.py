"""Do a frozen rule's predictions come true? Each is set against doubly robust scores of what it predicts."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.arrays import Flags, Floats
from ...data.scores import Mean, supports_interval
from ..tables.protection import large_enough
from ..tables.value import Ranking, by_fifths
from .results import ExternalResults

_OVERALL = ["predicted", "estimate", "low", "high", "excess", "excess_low", "excess_high"]
_OVERALL += ["slope", "slope_low", "slope_high"]


class _Prediction(NamedTuple):
    kind: str  # "benefit" or "outcome"
    ranking: Ranking
    is_absolute: bool  # whether it is on the scale of its scores

    @property
    def known(self) -> Flags:
        return ~np.isnan(self.ranking.predicted)

    @property
    def varies(self) -> bool:
        """Whether it differs between patients by more than rounding."""
        predicted = self.ranking.predicted[self.known]
        return bool(np.ptp(predicted) > 1e-9 * np.abs(predicted).max())


def calibration_by_group(results: ExternalResults) -> pd.DataFrame:
    """By fifth of each `kind` of prediction: its mean, and what was seen."""
    parts = [by_fifths(each.ranking, results).assign(kind=each.kind) for each in _predictions(results) if each.varies]
    return pd.concat(parts or [by_fifths(None, results).assign(kind="")], ignore_index=True)


def calibration_overall(results: ExternalResults) -> pd.DataFrame:
    """For each `kind`: the mean prediction, what was seen, its `excess` over the prediction, and the slope."""
    lines = [_overall(prediction, results) for prediction in _predictions(results) if prediction.is_absolute]
    return pd.DataFrame(lines, columns=["kind", *_OVERALL]).astype({"kind": "str"} | dict.fromkeys(_OVERALL, float))


def _predictions(results: ExternalResults) -> Iterator[_Prediction]:
    advice, scores, cohort = results.advice, results.scores, results.cohort
    # With several stages, outcomes are predicted for the later ones following the rule, which practice need not do.
    arm, seen = (cohort.stages[0].arm, scores.observed) if len(cohort.stages) == 1 else (advice.arms[0], scores.rule)
    benefit = Ranking(advice.benefit, scores.benefit_scores(cohort.outcome.direction))
    outcome = Ranking(advice.expected[arm, np.arange(len(cohort))], seen)
    for each in _Prediction("benefit", benefit, advice.benefit_is_absolute), _Prediction("outcome", outcome, True):
        if supports_interval(each.known, cohort.sampling) and large_enough(each.known, results):
            yield each


def _overall(prediction: _Prediction, results: ExternalResults) -> dict[str, Any]:
    sampling, known = results.population, prediction.known
    predicted, scores = np.nan_to_num(prediction.ranking.predicted), prediction.ranking.scores
    weights = sampling.weights * known

    def mean(of: Floats) -> Mean:
        return results.scored(of).mean(known)

    line = {"kind": prediction.kind, "predicted": np.average(predicted, weights=weights)} | asdict(mean(scores))
    line |= _named("excess", mean(scores - predicted))
    return line | (_named("slope", mean(_slope_scores(predicted, scores, weights))) if prediction.varies else {})


def _slope_scores(predicted: Floats, scores: Floats, weights: Floats) -> Floats:
    """The least-squares slope of the scores on the predictions, plus each row's influence on it."""
    x, y = (values - np.average(values, weights=weights) for values in (predicted, scores))
    variance = np.average(x**2, weights=weights)
    slope = np.average(x * y, weights=weights) / variance
    return slope + x * (y - slope * x) / variance


def _named(name: str, mean: Mean) -> dict[str, float]:
    return {name: mean.estimate, f"{name}_low": mean.low, f"{name}_high": mean.high}
