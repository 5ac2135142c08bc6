"""The steps that fit what every later step takes as given: outcomes' weights, hazards, and the choice of learners."""

from dataclasses import replace

from ..core.refs import Ref
from ..core.runner import Runner
from ..data.learned import Learned
from . import steps
from .inputs import Patients, Settings


def fit_once(run: Runner, patients: Patients, settings: Settings) -> tuple[Patients, tuple[Ref[Learned], ...]]:
    """The patients with the weights of their outcomes and any flexible models; and each stage's choice of those."""
    if settings.specification.outcome_may_be_unknown:
        may_stack = not settings.method.options.paper
        patients = replace(patients, weights=run(steps.fit_ipcw, patients, may_stack, settings.seed))
    if settings.weights_by_follow_up:
        may_stack = settings.outcome_stacking is not None
        patients = replace(patients, follow_up=run(steps.fit_follow_up, patients, may_stack, settings.seed))
    if settings.specification.outcome.type == "survival":
        completed = run(steps.fit_hazards, patients, settings.outcome_stacking, settings.seed)
        patients = replace(patients, completed=completed)
    outcome, population, seed = settings.outcome_stacking, settings.inference.population, settings.seed
    learned = tuple(
        run.at_stage(index, settings.n_stages)(
            steps.choose_learners, patients, index, settings.propensity_stacking(index), outcome, population, seed
        )
        for index in range(settings.n_stages)
    )
    if any(stage.load().flexible for stage in learned):
        patients = replace(patients, learned=learned)
    return patients, learned
