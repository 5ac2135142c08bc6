"""The bootstrap: every replicate repeats the whole fit, nuisance models and selection included."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Flags, Floats
from ..core.errors import DataError
from ..core.notes import Note, Result
from ..history.decision import Decision
from ..history.history import History
from ..history.resampling import Resampler, step_rng
from ..history.sample import Sample
from ..methods.method import Method, fit_designs, fit_sample
from ..methods.step_results import FittedRule, StageFit
from ..nuisance.learners import flexible_learner
from ..nuisance.observation import weighted_sample
from ..nuisance.propensity import TreatmentModel
from ..numerics.families import GAUSSIAN
from ..rules.blip import Blip


@dataclass(frozen=True)
class Replicates(Result):
    """Per stage, arrays of shape (replicates that could be fitted, arms - 1, 1 + modifiers)."""

    coefs: tuple[Floats, ...]
    selected: tuple[Flags, ...]
    attempted: int
    size: int  # patients, or clusters, in each resample
    blips: tuple[Blip, ...] = ()  # of the first stage, if the method keeps them


def resample_size(history: History, near_ties: float) -> int:
    """The m of the adaptive m-out-of-n bootstrap (Chakraborty et al. 2013), which is n when there are no near ties.

    Near ties at a later stage break the usual bootstrap, and smaller resamples mend it.
    """
    n_units = history.sampling.n_units
    exponent = (1 + 0.1 * (1 - near_ties)) / 1.1
    return min(int(np.ceil(n_units**exponent)), n_units)


def run_replicates(method: Method, sample: Sample, seed: int, numbers: range, size: int) -> Replicates:
    """The numbered replicates, each of `size` units. One that cannot be fitted is left out."""
    history = sample.history
    resampler = Resampler(history)
    designs = _reusable_designs(method, sample, seed)

    def fit_replicate(number: int) -> list[StageFit]:
        if designs:
            counts = resampler.counts(step_rng(seed, "bootstrap", number), size)
            with suppress(DataError):  # only copied rows can drop a category that the resample lost
                return fit_designs(method, lambda k, y: designs[k].reweighted(counts, y), len(designs), seed)
        resample = sample.take(*resampler.resample(step_rng(seed, "bootstrap", number), size))
        return fit_sample(method, weighted_sample(resample), seed)

    rules = []
    for number in numbers:
        with suppress(DataError):  # such as an arm without events; `gather_replicates` reports how many
            # A whole fit has arrays as long as the data.
            rules.append([FittedRule(None, fit.blip, fit.selected) for fit in fit_replicate(number)])
    coefs, selected = [], []
    for index, period in enumerate(history.periods):
        shape = len(rules), len(period.arms) - 1, 1 + len(period.forced)
        coefs.append(np.array([rule[index].coefficients for rule in rules], float).reshape(shape))
        selected.append(np.array([rule[index].selected for rule in rules], bool).reshape(shape))
    blips = tuple(rule[0].blip for rule in rules if method.capabilities.keeps_resampled_rules)
    return Replicates(tuple(coefs), tuple(selected), len(numbers), size, blips)


def _reusable_designs(method: Method, sample: Sample, seed: int) -> list[Decision]:
    """Each stage's design, if reweighting it by a resample's counts gives that resample's fit; else none."""
    history = sample.history
    least_squares = method.capabilities.weights_equal_copies and history.outcome.family is GAUSSIAN
    parametric = all(flexible_learner(period.learner) is None for period in history.periods)
    if method.options.penalized or not (least_squares and parametric and history.outcome.complete):
        return []
    designs = [Decision(sample, index) for index in range(len(history.periods))]
    for decision in designs:
        propensity = TreatmentModel.of(decision, seed).fit().model if decision.n_arms == 2 else None
        if propensity:
            decision.propensity_start = propensity.coef
    return designs


def gather_replicates(chunks: Sequence[Replicates]) -> Replicates:
    """The chunks as one, with a warning if some replicates failed."""
    stages = range(len(chunks[0].coefs))
    coefs = tuple(np.concatenate([chunk.coefs[index] for chunk in chunks]) for index in stages)
    selected = tuple(np.concatenate([chunk.selected[index] for chunk in chunks]) for index in stages)
    attempted = sum(chunk.attempted for chunk in chunks)
    failed = attempted - len(coefs[0])
    notes = (Note("bootstrap_failures", failed=failed, replicates=attempted),) if failed else ()
    blips = tuple(blip for chunk in chunks for blip in chunk.blips)
    return Replicates(coefs, selected, attempted, chunks[0].size, blips, notes=notes)


def replicates_per_chunk(cells: int) -> int:
    """How many replicates to make one task of: enough to outweigh a task's own cost, and few enough to share out."""
    return max(min(20_000_000 // cells, 25), 1)
