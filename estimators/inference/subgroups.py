"""Enhanced subgroup effects (Chen et al. 2017): within each recommended group, those who followed it against the rest.

Measured on the patients that a rule was fitted to they are flattered, so they are validated by refitting.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.errors import DataError, PlanError
from ..core.notes import Note, Result
from ..data.cohort import Cohort
from ..data.resampling import Resampler, step_rng
from ..methods.fitting import fit_sample
from ..methods.method import Method
from ..nuisance.censoring import weighted_sample
from ..nuisance.propensity import as_divisor
from ..rules.blip import Blip
from ..spec.inference import Inference

Validation = Literal["splits", "bootstrap"]


@dataclass(frozen=True)
class SubgroupEffects(Result):
    """The columns of both arrays are the recommended arms, then everybody."""

    means: Floats  # apparent mean outcomes: of those who followed the recommendation, and of the rest
    validated: Floats  # one row of differences per repeat


def subgroup_validation(method: Method, inference: Inference, n_stages: int) -> Validation | None:
    """How the subgroup effects are to be validated, if at all. No folds means no held-out work by default."""
    default = method.capabilities.subgroup_validation if inference.folds else "none"
    how = inference.subgroups or default
    if how == "none":
        return None
    if n_stages > 1:
        raise PlanError("`inference.subgroups` is for one decision, and there are several. Remove it.")
    return how


def means_by_adherence(cohort: Cohort, propensity: Floats, recommended: Ints) -> Floats:
    """Inverse-propensity-weighted mean outcomes, laid out as `SubgroupEffects.means`; NaN for an empty cell.

    `propensity` is that of the arm received.
    """
    stage = cohort.stages[0]
    weights = cohort.sampling.weights / as_divisor(propensity, stage)
    ipcw = weighted_sample(cohort).observation_weights
    followed = stage.arm == recommended
    groups = [*(recommended == arm for arm in range(len(stage.arms))), np.ones(len(cohort), bool)]
    return np.array(
        [[cohort.outcome.mean(group & side, weights, ipcw) for group in groups] for side in (followed, ~followed)]
    )


def validate_subgroups(
    method: Method, cohort: Cohort, propensity: Floats, blip: Blip, *, how: Validation, repeats: int, seed: int
) -> SubgroupEffects:
    """The effects under the fitted `blip`, and their validation by 75/25 splits or by the optimism bootstrap."""
    everybody = np.arange(len(cohort))
    of_received = propensity[cohort.stages[0].arm, everybody]
    resampler = Resampler(cohort)

    def means(rule: Blip, rows: Ints) -> Floats:
        part = cohort.take(rows)
        recommended = rule.advise(part.stages[0], cohort.outcome.direction)
        return means_by_adherence(part, of_received[rows], recommended)

    def effects(rule: Blip, rows: Ints) -> Floats:
        followers, others = means(rule, rows)
        return followers - others

    def refitted(training: Cohort) -> Blip:
        return fit_sample(method, weighted_sample(training), seed)[0].refit.blip

    apparent = means(blip, everybody)
    validated = np.full((repeats, apparent.shape[1]), np.nan)
    for number in range(repeats):
        rng = step_rng(seed, "subgroups", number)
        with suppress(DataError):
            if how == "splits":
                held_out = resampler.folds(4, rng) == 0
                validated[number] = effects(refitted(cohort.take(everybody[~held_out])), everybody[held_out])
            else:
                rows = everybody.repeat(resampler.counts(rng).astype(int))
                rule = refitted(_resample(cohort, rows, resampler.unit))
                optimism = effects(rule, rows) - effects(rule, everybody)
                validated[number] = apparent[0] - apparent[1] - optimism
    failed = int(np.isnan(validated[:, -1]).sum())
    notes = (Note("subgroup_failures", failed=failed, repeats=repeats),) if failed else ()
    return SubgroupEffects(apparent, validated, notes=notes)


def _resample(cohort: Cohort, rows: Ints, unit: Ints) -> Cohort:
    """The sorted rows, with a unit's copies as one cluster, so that cross-validation keeps them in one fold."""
    resample = cohort.take(rows, unit[rows])
    if cohort.sampling.visits is None:
        return resample
    copy = np.arange(len(rows)) - rows.searchsorted(rows)  # but each copy of a patient has visits of its own
    return replace(resample, sampling=replace(resample.sampling, visits=cohort.sampling.visits.take(rows, copy)))
