"""Everything that the steps of one analysis return, before it is put into tables."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from ..core.arrays import Floats, Ints
from ..core.notes import Note, Result
from ..core.options import USUAL_REPLICATES, Inference
from ..data.cohort import Cohort
from ..data.stage_design import StageDesign
from ..inference.bootstrap import Replicates, gather, resample_size, run_replicates
from ..inference.comparison import Compared
from ..inference.policy_value import CrossFit, HeldOut, cross_fit
from ..inference.sample_splitting import Split, split_sample
from ..inference.standard_errors import infer_stages
from ..inference.subgroups import Enhancement, subgroup_validation, validate_subgroups
from ..methods.method import Method
from ..methods.step_results import Sandwich
from ..methods.steps import StageFit
from ..nuisance.overlap import Overlap, assess_overlap
from ..spec.disclosure import Disclosure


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
    enhancement: Enhancement | None = None
    split: Split | None = None
    compared: tuple[Compared, ...] = ()
    disclosure: Disclosure = field(default_factory=Disclosure)

    @property
    def stage_sizes(self) -> list[int]:
        return [len(self.cohort.facing(index)) // self.cohort.copies for index in range(len(self.stages))]

    @property
    def held_out(self) -> HeldOut | None:
        return self.cross_fit and self.cross_fit.held_out

    @property
    def notes(self) -> tuple[Note, ...]:
        notes = []
        for index, stage in enumerate(self.stages):
            notes += stage_notes(self.cohort, index, stage.overlap, *stage.fit, stage.sandwich)
        for result in (self.split, self.replicates, self.cross_fit, self.enhancement):
            notes += result.notes if result else ()
        if self.replicates and self.inference.bootstrap is None and self.replicates.attempted < USUAL_REPLICATES:
            message = (
                f"To keep a run of this size short, the bootstrap made {self.replicates.attempted} replicates and not "
                f"{USUAL_REPLICATES}, so selection rates are rough. Set `inference.bootstrap` for more."
            )
            notes.append(Note("fewer_replicates", message))
        said = {note.message for note in notes}  # a compared method repeats the warnings about the data
        notes += [
            note for other in self.compared for note in other.notes if note.message.partition(": ")[2] not in said
        ]
        return tuple(dict.fromkeys(notes))

    @property
    def selected(self) -> tuple[str, ...]:
        """The modifiers in the rule, at any stage and for any arm."""
        pairs = zip(self.cohort.stages, self.stages, strict=True)
        used = ((data.encoding.names, stage.fit.refit.selected[:, 1:].any(axis=0)) for data, stage in pairs)
        return tuple(dict.fromkeys(name for names, flags in used for name in compress(names, flags.ravel())))

    def decision(self, index: int) -> StageDesign:
        return StageDesign(self.cohort, index)

    def recommended(self, index: int) -> Ints:
        """The rule's arm for each patient who faced the decision."""
        return self.stages[index].fit.refit.blip.choose(self.decision(index).stage.modifiers, self.cohort.direction)

    @cached_property
    def allocation(self) -> list[Floats]:
        """Per stage, the rows by recommended arm and received arm, with nothing suppressed."""
        tallies = []
        for index in range(len(self.stages)):
            stage = self.decision(index).stage
            arms = len(stage.arms)
            counts = np.bincount(self.recommended(index) * arms + stage.arm, minlength=arms**2)
            tallies.append(np.round(counts / self.cohort.copies).reshape(arms, arms))
        return tallies

    def effects(self, index: int) -> Floats:
        return self.stages[index].fit.refit.blip.effects(self.cohort.at_stage(index).stages[0].modifiers)


def stage_notes(cohort: Cohort, index: int, *results: Result) -> list[Note]:
    prefix = f"Stage {index + 1}: " if len(cohort.stages) > 1 else ""
    return [Note(note.name, prefix + note.message) for result in results for note in result.notes]


def run_analysis(method: Method, cohort: Cohort, inference: Inference, seed: int, learner: Any = None) -> Results:
    """All the steps, in one process and without a cache."""
    how = subgroup_validation(method, inference, len(cohort.stages))
    overlaps = [assess_overlap(StageDesign(cohort, index), seed) for index in range(len(cohort.stages))]
    fits, hc3 = method.fit_cohort(cohort, seed), inference.sandwich == "hc3"
    stages = list(map(StageResults, overlaps, fits, infer_stages(method, cohort, fits, hc3, seed)))
    replicates = None
    if (count := inference.replicates_for(cohort.cells)) and method.learns:
        size = resample_size(cohort, [stage.sandwich for stage in stages[1:] if inference.adaptive])
        replicates = gather([run_replicates(method, cohort, seed, range(count), size)])
    value = (
        cross_fit(method, cohort, inference.folds, seed, inference.learner if learner is None else learner)
        if inference.folds
        else None
    )
    propensity, score = overlaps[0].propensity, stages[0].fit.refit.blip
    repeats = inference.repeats_for(cohort.cells)
    enhancement = validate_subgroups(method, cohort, propensity, score, how, repeats, seed) if how else None
    split = split_sample(method, cohort, hc3, seed) if method.splits(inference) else None
    return Results(method, inference, cohort, tuple(stages), replicates, value, enhancement, split)
