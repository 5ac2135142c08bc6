"""The average effect, by each of the estimators that a reviewer expects side by side."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ...columns.labels import text
from ...core.arrays import Floats
from ...core.errors import DataError
from ...data.sampling import Sampling
from ...data.scores import Scores
from ...data.stage_design import StageDesign
from ...inference.average_effects import ArmMeans
from ...nuisance.balance import tilt
from ..results import Results
from .columns import table

DOUBLY_ROBUST = "doubly robust"


def average_table(results: Results) -> pd.DataFrame:
    """Each arm against the reference. Before the last stage, the later stages follow the rule."""
    parts = []
    for index in range(len(results.stages)):
        later = results.stages[index + 1].fit.pseudo_outcome if index + 1 < len(results.stages) else None
        stage = StageDesign(results.sample, index, later)
        has_ratio = results.cohort.outcome.recorded.min() >= 0  # else its zero means nothing
        for estimator, scores, sampling in _estimators(results, stage):
            for arm in range(1, stage.n_arms):
                line = {"stage": index + 1, "arm": text(stage.data.arms[arm]), "estimator": estimator}
                parts += [line | effect for effect in _effects(scores[arm], scores[0], sampling, results, has_ratio)]
    return table("average_effects", parts)


def doubly_robust(averages: pd.DataFrame, measure: str = "difference") -> pd.DataFrame:
    """The lines of that table which the report's sentences go by."""
    return averages[(averages["estimator"] == DOUBLY_ROBUST) & (averages["measure"] == measure)]


def _estimators(results: Results, stage: StageDesign) -> Iterator[tuple[str, Floats, Sampling]]:
    """Each estimator's name, its scores, and the population that they are averaged over."""
    population = results.population_at(stage.index)
    propensity = results.stages[stage.index].overlap.propensity
    means = ArmMeans(stage, propensity, population.weights)
    yield "crude", means.crude(), stage.sampling
    with suppress(DataError):
        if (scores := means.regression()) is not None:
            yield "regression", scores, population
    yield "weighted", means.weighted(), population
    # A single decision's are kept, so that the outcome model is fitted once.
    scores = (results.first_scores if len(results.stages) == 1 else results.robust_scores(stage)).by_arm
    if scores is None:
        return
    yield DOUBLY_ROBUST, scores, population
    # Site weights stand in for patients whom the overlap population leaves out.
    can_reweight = np.ptp(propensity, axis=1).any() and stage.nuisances.site_weights is None
    if results.inference.population == "everybody" and can_reweight:
        overlap = population.weighted_by(tilt(propensity, "overlap"))
        yield f"{DOUBLY_ROBUST}, overlap population", scores, overlap


def _effects(
    of_arm: Floats, of_reference: Floats, sampling: Sampling, results: Results, has_ratio: bool
) -> Iterator[dict[str, Any]]:
    difference = Scores(of_arm - of_reference, sampling, results.inference).mean()
    yield {"measure": "difference"} | vars(difference)
    if has_ratio and (
        ratio := Scores(of_arm, sampling, results.inference).ratio_to(Scores(of_reference, sampling, results.inference))
    ):
        estimate, low, high = ratio
        yield {"measure": "ratio", "estimate": estimate, "low": low, "high": high}
