"""The bootstrap: every replicate repeats the whole fit, selection included."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Flags, Floats
from ..core.errors import DataError
from ..core.notes import Note, Result
from ..data.cohort import Cohort
from ..data.resampling import Resampler, step_rng
from ..data.stage_design import StageDesign
from ..methods.method import Method
from ..methods.step_results import Sandwich
from ..methods.steps import StageFit
from ..nuisance.propensity import TreatmentModel
from ..numerics.families import GAUSSIAN


@dataclass(frozen=True)
class Replicates(Result):
    """Per stage, arrays of shape (replicates that could be fitted, arms - 1, 1 + modifiers)."""

    coefs: tuple[Floats, ...]
    selected: tuple[Flags, ...]
    attempted: int
    size: int  # patients, or clusters, in each resample


def resample_size(cohort: Cohort, later_stages: Sequence[Sandwich]) -> int:
    """Near ties at a later stage break the usual bootstrap, and smaller resamples mend it (Chakraborty et al. 2013)."""
    units = len(cohort) if cohort.cluster is None else len(np.unique(cohort.cluster))
    near_ties = max((stage.near_ties for stage in later_stages), default=0)
    return min(int(np.ceil(units ** ((1 + 0.1 * (1 - near_ties)) / 1.1))), units)


def run_replicates(method: Method, cohort: Cohort, seed: int, numbers: range, size: int) -> Replicates:
    resampler, stages, refits = Resampler(cohort), len(cohort.stages), []
    parametric = (
        all(stage.learner in (None, "logistic") for stage in cohort.stages)
        and not method.for_visits
        and cohort.observed is None
    )
    # Unpenalized least squares gives the same answer from row counts as from copied rows, and keeps its design.
    by_counts = not method.penalized and cohort.family is GAUSSIAN and method.several_stages and parametric
    decisions = [StageDesign(cohort, index) for index in range(stages) if by_counts]
    for decision in decisions:
        if decision.arms == 2 and (model := TreatmentModel.of(decision).fit().model):
            decision.propensity_start = model.coef

    def on_counts(rng: np.random.Generator) -> list[StageFit]:
        counts = resampler.counts(rng, size)
        return method.fit_backwards(lambda index, y: decisions[index].reweighted(counts, y), stages, seed)

    def on_copies(rng: np.random.Generator) -> list[StageFit]:
        return method.fit_cohort(resampler.resample(rng, size), seed)

    for number in numbers:
        for fit in [on_counts] * by_counts + [on_copies]:  # only copies can drop a category that a resample lost
            with suppress(DataError):  # such as an arm without events; `gather` reports how many
                refits.append([stage.refit for stage in fit(step_rng(seed, "bootstrap", number))])
                break
    coefs, selected = [], []
    for index, stage in enumerate(cohort.stages):
        shape = len(refits), len(stage.arms) - 1, 1 + len(stage.forced)
        coefs.append(np.array([refit[index].blip.coef for refit in refits], float).reshape(shape))
        selected.append(np.array([refit[index].selected for refit in refits], bool).reshape(shape))
    return Replicates(tuple(coefs), tuple(selected), len(numbers), size)


def gather(chunks: Sequence[Replicates]) -> Replicates:
    coefs = tuple(map(np.concatenate, zip(*(chunk.coefs for chunk in chunks), strict=True)))
    selected = tuple(map(np.concatenate, zip(*(chunk.selected for chunk in chunks), strict=True)))
    attempted = sum(chunk.attempted for chunk in chunks)
    failed = attempted - len(coefs[0])
    message = f"{failed} of {attempted} bootstrap replicates could not be fitted, and were left out."
    notes = (Note("bootstrap_failures", message),) if failed else ()
    return Replicates(coefs, selected, attempted, chunks[0].size, notes=notes)
