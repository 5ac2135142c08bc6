"""The steps that fit what every later step takes as given: the outcomes' weights, and the choice of learners."""

from dataclasses import replace

from ..core.refs import Ref
from ..core.runner import Runner
from ..data.learned import Learned
from . import steps
from .inputs import Patients, Settings


def fit_once(run: Runner, patients: Patients, settings: Settings) -> tuple[Patients, tuple[Ref[Learned], ...]]:
    """The patients with the weights of their outcomes and any flexible models; and each stage's choice of those."""
    if settings.specification.outcome_may_be_unknown:
        patients = replace(patients, weights=run(steps.fit_ipcw, patients))
    if settings.weights_by_follow_up:
        patients = replace(patients, follow_up=run(steps.fit_follow_up, patients))
    stackings = [(settings.propensity_stacking(k), settings.outcome_stacking) for k in range(settings.n_stages)]
    if not any(map(any, stackings)):
        return patients, ()
    learned = tuple(
        run.at_stage(index, settings.n_stages)(steps.choose_learners, patients, index, *stacking, settings.seed)
        for index, stacking in enumerate(stackings)
    )
    if any(stage.load().flexible for stage in learned):
        patients = replace(patients, learned=learned)
    return patients, learned
