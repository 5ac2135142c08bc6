"""Fitting a method to a training set or a resample, from the last stage to the first."""

from collections.abc import Callable, Sequence
from functools import partial

from ..core.arrays import Floats
from ..core.steps import IN_PROCESS, InMemory, Ref
from ..data.decision import StageDesign
from ..data.history import backwards
from ..data.sample import Sample
from ..nuisance.propensity import Nuisance
from .method import Method
from .penalized import PenalizedSteps
from .prognosis import Prognosis
from .step_results import StageFit


def pseudo_outcome_of(later: Ref[StageFit] | None) -> Floats | None:
    """What a stage is fitted to, given the next stage's rule; None at the last stage."""
    return None if later is None else later.load().pseudo_outcome


def fit_sample(method: Method, sample: Sample, seed: int, shared: Sequence[Nuisance | None] = ()) -> list[StageFit]:
    """Every stage's fit to a training set or a resample, in this process. `shared` has its propensities, if any."""
    n_stages = len(sample.cohort.stages)
    return fit_designs(method, partial(StageDesign, sample), n_stages, seed, shared)


def prognosis_of(
    method: Method, sample: Sample, fits: Sequence[StageFit], index: int, seed: int, with_intervals: bool = False
) -> Prognosis:
    """A fitted stage's models of expected outcomes, if the later stages follow their rules."""
    later = fits[index + 1].pseudo_outcome if index + 1 < len(fits) else None
    steps = method.steps(StageDesign(sample, index, later), seed)
    return steps.prognosis(fits[index], with_intervals)


def fit_designs(
    method: Method,
    design_at: Callable[[int, Floats | None], StageDesign],
    n_stages: int,
    seed: int,
    shared: Sequence[Nuisance | None] = (),
) -> list[StageFit]:
    """Every stage's fit in this process. `design_at` makes a stage's design from its index and its pseudo-outcome."""

    def fit_one(index: int, later: Ref[StageFit] | None) -> Ref[StageFit]:
        steps = method.steps(design_at(index, pseudo_outcome_of(later)), seed)
        nuisance = shared[index] if shared else None
        return method.fit(IN_PROCESS, InMemory(steps), None if nuisance is None else InMemory(nuisance))

    return [fit.load() for fit in backwards(n_stages, fit_one)]


def fit_without_selection(method: Method, sample: Sample, seed: int) -> list[StageFit]:
    """Every stage's model with every candidate, for the half of a split sample that estimates and must not select."""

    def fit_one(index: int, later: Ref[StageFit] | None) -> Ref[StageFit]:
        steps = method.steps(StageDesign(sample, index, pseudo_outcome_of(later)), seed)
        assert isinstance(steps, PenalizedSteps)
        nuisance = steps.nuisance()
        initial = steps.initial(nuisance)
        rule = steps.rule(initial.full or initial.pilot)  # on wide data there is no unpenalized model
        return InMemory(StageFit.of(rule, nuisance, initial, weights=initial.weights, full=initial.full))

    return [fit.load() for fit in backwards(len(sample.cohort.stages), fit_one)]
