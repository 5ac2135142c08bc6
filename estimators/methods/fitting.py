"""The order of a method's steps, and backward induction over the stages.

The flow, `fit`, the bootstrap and the cross-fitting all go through `fit_backwards`. Only the runner differs.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace

from ..core.arrays import Floats
from ..core.steps import IN_PROCESS, InMemory, Ref, Runner
from ..data.sample import Sample
from ..data.stage_design import StageDesign
from ..nuisance.propensity import Nuisance
from .method import Method
from .prognosis import Prognosis
from .rare_arms import unproven_arms
from .step_results import Initial, LambdaPath, Refit, Selection, StageFit
from .steps import Steps, no_path


@dataclass(frozen=True)
class StageRefs:
    """A `StageFit` whose parts may still be in the cache."""

    nuisance: Ref[Nuisance]
    initial: Ref[Initial]
    path: Ref[LambdaPath]
    selection: Ref[Selection]
    refit: Ref[Refit]

    def load(self) -> StageFit:
        return StageFit(
            self.nuisance.load(), self.initial.load(), self.path.load(), self.selection.load(), self.refit.load()
        )


def fit_stage(run: Runner, steps: Ref[Steps], shared: Ref[Nuisance] | None) -> StageRefs:
    """One decision's rule. `shared` is the analysis's nuisance models; a resample has none, and fits its own."""
    nuisance = run(fit_treatment_model, steps, shared)
    initial = run(fit_initial, steps, nuisance)
    path = run(fit_lambda_path, steps, nuisance, initial)
    selection = run(select_modifiers, steps, nuisance, initial, path)
    rule = run(refit_rule, steps, nuisance, initial, path, selection)
    return StageRefs(nuisance, initial, path, selection, rule)


def fit_backwards(n_stages: int, fit_one: Callable[[int, Ref[Refit] | None], StageRefs]) -> list[StageRefs]:
    """Backward induction: `fit_one` gets each stage's index, and the next stage's rule with its pseudo-outcome."""
    fits: list[StageRefs] = []
    later = None
    for index in reversed(range(n_stages)):
        fit = fit_one(index, later)
        fits.insert(0, fit)
        later = fit.refit
    return fits


def fit_treatment_model(steps: Ref[Steps], shared: Ref[Nuisance] | None) -> Nuisance:
    """The model of the arm that the method's equations use: the propensity, unless the method needs its own."""
    return steps.load().nuisance(None if shared is None else shared.load())


def fit_initial(steps: Ref[Steps], nuisance: Ref[Nuisance]) -> Initial:
    """The initial estimator of the blip, with every candidate modifier."""
    return steps.load().initial(nuisance.load())


def fit_lambda_path(steps: Ref[Steps], nuisance: Ref[Nuisance], initial: Ref[Initial]) -> LambdaPath:
    """The penalized estimates at each λ."""
    return steps.load().path(nuisance.load(), initial.load())


def select_modifiers(
    steps: Ref[Steps], nuisance: Ref[Nuisance], initial: Ref[Initial], path: Ref[LambdaPath]
) -> Selection:
    """The choice of λ, and the modifiers that it keeps."""
    return steps.load().select(nuisance.load(), initial.load(), path.load())


def refit_rule(
    steps: Ref[Steps], nuisance: Ref[Nuisance], initial: Ref[Initial], path: Ref[LambdaPath], selection: Ref[Selection]
) -> Refit:
    """The final rule, from the selected modifiers. It advises a rare arm only on evidence."""

    def rule_of(steps: Steps) -> Refit:
        refit = steps.refit(nuisance.load(), initial.load(), path.load(), selection.load())
        return steps.by_absolute_benefit(initial.load(), refit)

    refit = rule_of(steps.load())
    unproven = unproven_arms(steps.load(), refit)
    if not unproven:
        return refit
    without = copy(steps.load())
    without.stage = without.stage.withholding(unproven)
    # With two arms and one decision, no choice is left to learn, and no pseudo-outcome rests on it.
    if without.stage.index or without.stage.n_arms > 2:
        refit = rule_of(without)
    return replace(refit, blip=replace(refit.blip, unproven=unproven))


def pseudo_outcome_of(later: Ref[Refit] | None) -> Floats | None:
    """What a stage is fitted to, given the next stage's rule; None at the last stage."""
    return None if later is None else later.load().pseudo_outcome


def fit_sample(method: Method, sample: Sample, seed: int, shared: Sequence[Nuisance | None] = ()) -> list[StageFit]:
    """Every stage's fit to a training set or a resample, in this process. `shared` has its propensities, if any."""
    n_stages = len(sample.cohort.stages)
    return fit_with_steps(lambda index, y: method.steps(StageDesign(sample, index, y), seed), n_stages, shared)


def prognosis_of(
    method: Method, sample: Sample, fits: Sequence[StageFit], index: int, seed: int, with_intervals: bool = False
) -> Prognosis:
    """A fitted stage's models of expected outcomes, if the later stages follow their rules."""
    later = fits[index + 1].refit.pseudo_outcome if index + 1 < len(fits) else None
    steps = method.steps(StageDesign(sample, index, later), seed)
    return steps.prognosis(fits[index].initial, fits[index].refit, with_intervals)


def fit_with_steps(
    steps_at: Callable[[int, Floats | None], Steps], n_stages: int, shared: Sequence[Nuisance | None] = ()
) -> list[StageFit]:
    """Every stage's fit in this process. `steps_at` makes a stage's steps from its index and its pseudo-outcome."""

    def fit_one(index: int, later: Ref[Refit] | None) -> StageRefs:
        steps = steps_at(index, pseudo_outcome_of(later))
        nuisance = shared[index] if shared else None
        return fit_stage(IN_PROCESS, InMemory(steps), None if nuisance is None else InMemory(nuisance))

    return [fit.load() for fit in fit_backwards(n_stages, fit_one)]


def fit_without_selection(method: Method, sample: Sample, seed: int) -> list[StageFit]:
    """Every stage's model with every candidate, for the half of a split sample that estimates and must not select."""

    def fit_one(index: int, later: Ref[Refit] | None) -> StageRefs:
        steps = method.steps(StageDesign(sample, index, pseudo_outcome_of(later)), seed)
        nuisance = steps.nuisance()
        initial = steps.initial(nuisance)
        full = initial.full or initial.pilot  # on wide data there is no unpenalized model
        return StageRefs(
            InMemory(nuisance),
            InMemory(replace(initial, pilot=full)),
            InMemory(no_path(steps.layout)),
            InMemory(Selection(full.support)),
            InMemory(steps.rule(full)),
        )

    return [fit.load() for fit in fit_backwards(len(sample.cohort.stages), fit_one)]
