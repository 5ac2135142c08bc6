"""What the steps are given. In the flow these are the cache's keys, so each holds no more than its steps read."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd

from ..core.arrays import Floats
from ..core.records import Record
from ..core.refs import Ref
from ..data.build import build_cohort
from ..data.cohort import Cohort
from ..data.nonlinear_terms import Baseline
from ..data.sample import Sample, Standardised
from ..data.stage_design import StageDesign
from ..inference.subgroups import subgroup_validation
from ..methods.fitting import pseudo_outcome_of
from ..methods.method import Method
from ..methods.options import as_of
from ..methods.step_results import Refit
from ..methods.steps import Steps
from ..spec.disclosure import Disclosure
from ..spec.inference import Inference
from ..spec.specification import LearnerChoice, ScikitLearnEstimator, Specification
from ..terms import Columns


@dataclass(frozen=True, kw_only=True)
class Settings:
    """All that a plan, or a call of `fit`, asks of the pipeline."""

    specification: Specification
    method: Method
    inference: Inference
    seed: int
    compare: tuple[Method, ...] = ()
    disclosure: Disclosure = field(default_factory=Disclosure)
    # A Python caller's own scikit-learn estimators, which take the place of the learners that a plan names.
    own_propensity_learners: tuple[ScikitLearnEstimator | None, ...] = ()
    own_outcome_learner: ScikitLearnEstimator | None = None

    @property
    def n_stages(self) -> int:
        return len(self.specification.stages)

    @property
    def outcome_learner(self) -> LearnerChoice:
        """The learner of the outcome model behind the value."""
        return self.inference.learner if self.own_outcome_learner is None else self.own_outcome_learner

    def check(self) -> None:
        """Refuse what cannot be done, before any data are read."""
        for method in (self.method, *self.compare):
            method.check(self.specification)
        subgroup_validation(self.method, self.inference, self.n_stages)


@dataclass(frozen=True)
class ObservationWeights(Record):
    """The whole cohort's IPCW; None if every outcome turned out to be known."""

    ipcw: Floats | None


@dataclass(frozen=True)
class Patients(Ref[Sample]):
    """The analysed patients, by reference. Their arrays are built only in a process that has a step to compute."""

    table: Ref[pd.DataFrame | Columns]
    specification: Specification
    baseline: Baseline
    own_learners: tuple[ScikitLearnEstimator | None, ...]
    weights: Ref[ObservationWeights] | None = None  # None: not estimated yet, or not needed

    @property
    def cohort(self) -> Cohort:
        """The arrays alone, for the steps that need no IPCW."""
        return self._standardised.cohort

    def load(self) -> Sample:
        assert self.weights is not None or self.cohort.outcome.complete
        return Sample(self._standardised, None if self.weights is None else self.weights.load().ipcw)

    @property
    def _standardised(self) -> Standardised:
        return self.table.derived(_standardise, self.specification, self.baseline, self.own_learners)


def _standardise(
    table: pd.DataFrame | Columns,
    specification: Specification,
    baseline: Baseline,
    own_learners: tuple[ScikitLearnEstimator | None, ...],
) -> Standardised:
    return Standardised(build_cohort(table, specification, baseline, own_learners))


@dataclass(frozen=True)
class StageSteps(Ref[Steps]):
    """A method's steps on one stage, by reference."""

    patients: Patients
    index: int
    later: Ref[Refit] | None  # the next stage's rule, whose pseudo-outcome this stage is fitted to
    method: Method
    seed: int

    def load(self) -> Steps:
        return self._steps

    def as_of(self, step: str) -> "StageSteps":
        """The same, without the options that only later steps read. The flow's cache goes by this."""
        return replace(self, method=replace(self.method, options=as_of(self.method.options, step)))

    @cached_property  # steps in one process share what they have worked out
    def _steps(self) -> Steps:
        stage = StageDesign(self.patients.load(), self.index, pseudo_outcome_of(self.later))
        return self.method.steps(stage, self.seed)
