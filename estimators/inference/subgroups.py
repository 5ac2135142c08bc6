"""Enhanced subgroup effects (Chen et al. 2017): within each recommended group, followers against the rest.

Measured on the patients that a rule was fitted to they are flattered, so they are validated by refitting.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.errors import DataError, PlanError
from ..core.notes import Note, Result
from ..core.options import Inference
from ..data.cohort import Cohort
from ..data.resampling import Resampler, step_rng
from ..methods.method import Method
from ..nuisance.overlap import LEAST_PROPENSITY
from ..rules.blip import Blip


@dataclass(frozen=True)
class Enhancement(Result):
    """Columns are the recommended arms, then everybody."""

    means: Floats  # apparent: followers, and the rest
    validated: Floats  # one row of effects per repeat


def subgroup_validation(method: Method, inference: Inference, stages: int) -> str | None:
    """How the subgroup effects are to be validated, if at all. No folds means no held-out work by default."""
    how = inference.subgroups or (method.validates_subgroups if inference.folds else "none")
    if how != "none" and stages > 1:
        raise PlanError("`inference.subgroups` is for one decision, and there are several. Remove it.")
    return None if how == "none" else how


def means_by_adherence(cohort: Cohort, propensity: Floats, recommended: Ints) -> Floats:
    """Inverse-propensity-weighted mean outcomes (restricted means, for times). NaN for an empty cell."""
    stage, survival = cohort.stages[0], cohort.survival
    weights = (cohort.weights if survival else cohort.weights * cohort.followed) / np.maximum(
        propensity, LEAST_PROPENSITY
    )
    means = np.full((2, len(stage.arms) + 1), np.nan)
    for k, group in enumerate([*(recommended == arm for arm in range(len(stage.arms))), weights >= 0]):
        for row, cell in enumerate([group & (stage.arm == recommended), group & (stage.arm != recommended)]):
            if weights[cell].any():
                means[row, k] = (
                    survival.take(cell).restricted_mean(weights[cell])
                    if survival
                    else np.average(cohort.y[cell], weights=weights[cell])
                )
    return means


def validate_subgroups(
    method: Method, cohort: Cohort, propensity: Floats, score: Blip, how: str, repeats: int, seed: int
) -> Enhancement:
    everybody, resampler = np.arange(len(cohort)), Resampler(cohort)
    of_received = propensity[cohort.stages[0].arm, everybody]

    def means(score: Blip, rows: Ints) -> Floats:
        part = cohort.take(rows)
        return means_by_adherence(part, of_received[rows], score.choose(part.stages[0].modifiers, cohort.direction))

    def effects(score: Blip, rows: Ints) -> Floats:
        return -np.diff(means(score, rows), axis=0)[0]

    apparent, validated = effects(score, everybody), np.full((repeats, len(propensity) + 1), np.nan)
    for number, row in enumerate(validated):
        rng = step_rng(seed, "subgroups", number)
        with suppress(DataError):
            if how == "splits":
                held = resampler.folds(4, rng) == 0
                row[:] = effects(method.fit_cohort(cohort.take(everybody[~held]), seed)[0].refit.blip, everybody[held])
            else:
                rows = everybody.repeat(resampler.counts(rng).astype(int))
                # As one cluster, a patient's copies stay in one fold when the method cross-validates.
                sample = cohort.take(rows, resampler.unit[rows])
                visits = cohort.visits and cohort.visits.take(rows, np.arange(len(rows)) - rows.searchsorted(rows))
                refit = method.fit_cohort(replace(sample, visits=visits), seed)[0].refit.blip
                row[:] = apparent - (effects(refit, rows) - effects(refit, everybody))
    empty = int(np.isnan(validated[:, -1]).sum())
    message = f"{empty} of {repeats} repeats of the subgroup validation could not be fitted, and were left out."
    return Enhancement(means(score, everybody), validated, notes=(Note("subgroup_failures", message),) * (empty > 0))
