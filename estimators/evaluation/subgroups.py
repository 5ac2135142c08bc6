"""Enhanced subgroup effects (Chen et al. 2017): within each recommended group, those who followed it against the rest.

Measured on the patients that a rule was fitted to they are flattered, so they are validated by refitting.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..core.arrays import Flags, Floats, Ints
from ..core.errors import DataError, PlanError
from ..core.notes import Note, Result
from ..history.decision import Decision
from ..history.resampling import Resampler, step_rng
from ..history.sample import Sample
from ..methods.method import Method, fit_sample
from ..nuisance.observation import weighted_sample
from ..nuisance.propensity import as_divisor
from ..rules.blip import Blip
from ..spec.reporting import Inference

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


def means_by_adherence(sample: Sample, propensity: Floats, blip: Blip) -> Floats:
    """Inverse-propensity-weighted mean outcomes, laid out as `SubgroupEffects.means`; NaN for an empty cell.

    `propensity` is that of the arm received.
    """
    decision = Decision(weighted_sample(sample), to_fit=False)
    weights = decision.outcome_weight / as_divisor(propensity, decision)
    recommended = blip.advise(decision)

    def mean(rows: Flags) -> float:
        return float(np.average(decision.y[rows], weights=weights[rows])) if weights[rows].any() else np.nan

    followed = decision.arm == recommended
    groups = [*(recommended == arm for arm in range(decision.n_arms)), np.ones(decision.n_rows, bool)]
    return np.array([[mean(group & side) for group in groups] for side in (followed, ~followed)])


def validate_subgroups(
    method: Method, sample: Sample, propensity: Floats, blip: Blip, *, how: Validation, repeats: int, seed: int
) -> SubgroupEffects:
    """The effects under the fitted `blip`, and their validation by 75/25 splits or by the optimism bootstrap."""
    everybody = np.arange(len(sample.history))
    of_received = propensity[sample.history.periods[0].arm, everybody]
    resampler = Resampler(sample.history)

    def means(rule: Blip, rows: Ints) -> Floats:
        return means_by_adherence(sample.take(rows), of_received[rows], rule)

    def effects(rule: Blip, rows: Ints) -> Floats:
        followers, others = means(rule, rows)
        return followers - others

    def refitted(training: Sample) -> Blip:
        return fit_sample(method, weighted_sample(training), seed)[0].blip

    apparent = means(blip, everybody)
    validated = np.full((repeats, apparent.shape[1]), np.nan)
    for number in range(repeats):
        rng = step_rng(seed, "subgroups", number)
        with suppress(DataError):
            if how == "splits":
                held_out = resampler.folds(4, rng) == 0
                validated[number] = effects(refitted(sample.take(everybody[~held_out])), everybody[held_out])
            else:
                rows = everybody.repeat(resampler.counts(rng).astype(int))
                rule = refitted(_resample(sample, rows, resampler.unit))
                optimism = effects(rule, rows) - effects(rule, everybody)
                validated[number] = apparent[0] - apparent[1] - optimism
    failed = int(np.isnan(validated[:, -1]).sum())
    notes = (Note("subgroup_failures", failed=failed, repeats=repeats),) if failed else ()
    return SubgroupEffects(apparent, validated, notes=notes)


def _resample(sample: Sample, rows: Ints, unit: Ints) -> Sample:
    """The sorted rows, with a unit's copies as one cluster, so that cross-validation keeps them in one fold."""
    resample, visits = sample.take(rows, unit[rows]), sample.history.sampling.visits
    if visits is None:
        return resample
    copy = np.arange(len(rows)) - rows.searchsorted(rows)  # but each copy of a patient has visits of its own
    sampling = replace(resample.history.sampling, visits=visits.take(rows, copy))
    return Sample(replace(resample.history, sampling=sampling), resample.nuisances)
