"""Everything that the steps of one analysis return, before it is put into tables."""

from dataclasses import dataclass

from .arrays import Ints
from .bootstrap import Replicates, gather, run_replicates
from .cohort import Cohort
from .decision import Decision
from .method import Method
from .options import Inference
from .overlap import Overlap, assess_overlap
from .records import Note, Sandwich
from .steps import StageFit
from .value import CrossFit, HeldOut, cross_fit


@dataclass(frozen=True)
class StageResults:
    overlap: Overlap
    fit: StageFit
    sandwich: Sandwich


@dataclass(frozen=True)
class Results:
    method: Method
    inference: Inference
    cohort: Cohort
    stages: tuple[StageResults, ...]
    replicates: Replicates | None
    cross_fit: CrossFit | None

    @property
    def held_out(self) -> HeldOut | None:
        return self.cross_fit and self.cross_fit.held_out

    @property
    def notes(self) -> tuple[Note, ...]:
        notes = []
        for stage in self.stages:
            notes += [note for result in (stage.overlap, *stage.fit, stage.sandwich) for note in result.notes]
        notes += [note for result in (self.replicates, self.cross_fit) if result for note in result.notes]
        return tuple(dict.fromkeys(notes))

    def decision(self, index: int) -> Decision:
        return Decision(self.cohort, index)

    def recommended(self, index: int) -> Ints:
        """The rule's arm for each patient who faced the decision."""
        return self.cohort.choose(self.stages[index].fit.refit.score.effects(self.cohort.stages[index].modifiers))


def run_analysis(method: Method, cohort: Cohort, inference: Inference, seed: int) -> Results:
    """All the steps, in one process and without a cache."""
    decision = Decision(cohort)
    overlap = assess_overlap(decision)
    steps = method.steps(decision, seed)
    fit = steps.run()
    stage = StageResults(overlap, fit, steps.sandwich(fit, inference.sandwich == "hc3"))
    numbers = range(inference.bootstrap)
    replicates = gather([run_replicates(method, cohort, seed, numbers)]) if numbers else None
    value = cross_fit(method, cohort, inference.folds, seed) if inference.folds else None
    return Results(method, inference, cohort, (stage,), replicates, value)
