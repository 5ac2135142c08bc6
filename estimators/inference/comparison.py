"""Another method on the same patients and the same folds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Ints
from ..core.notes import Note, Result
from ..data.cohort import Cohort
from ..methods.method import Method
from .policy_value import HeldOut, cross_fit


@dataclass(frozen=True)
class Compared(Result):
    name: str
    selected: tuple[str, ...]
    choices: tuple[Ints, ...]  # per stage, for those who reached it
    held_out: HeldOut | None


def compare(method: Method, cohort: Cohort, folds: int, seed: int, learner: Any) -> Compared:
    method.check_cohort(cohort)
    fits, selected, choices = method.fit_cohort(cohort, seed), [], []
    for index, fit in enumerate(fits):
        stage = cohort.at_stage(index).stages[0]
        selected += [stage.encoding.names[k] for k in np.flatnonzero(fit.refit.selected[:, 1:].any(axis=0))]
        choices.append(fit.refit.blip.choose(stage.modifiers, cohort.direction))
    value = cross_fit(method, cohort, folds, seed, learner) if folds else None
    results = [*(result for fit in fits for result in fit), *([value] if value else [])]
    own = dict.fromkeys(note for result in results for note in result.notes)
    notes = tuple(Note(note.name, f"For {method.label}: {note.message}") for note in own)
    return Compared(method.label, tuple(dict.fromkeys(selected)), tuple(choices), value and value.held_out, notes=notes)
