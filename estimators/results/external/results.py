"""A frozen rule's results, in the form that the tables and sentences of an analysis take."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from ...core.arrays import Ints
from ...core.notes import Note
from ...data.cohort import Cohort
from ...inference.frozen_rule import Advice
from ...inference.policy_value import HeldOut
from ...nuisance.balance import tilt
from ...nuisance.overlap import Overlap
from ..policies import PolicyValues, policy_values
from ..results import Results

Finding = Literal["confirmed", "not_confirmed", "worse", "not_tailored", "control_failed"]


@dataclass(frozen=True, kw_only=True)
class ExternalResults(Results):
    """No rule is fitted, so `stages` is empty. The advice and the overlaps stand in for it."""

    advice: Advice
    overlaps: tuple[Overlap, ...]  # per stage
    earlier_notes: tuple[Note, ...]  # from the data and the nuisance models

    @property
    def scores(self) -> HeldOut:
        """The cross-fitted AIPW scores, which a validation always has."""
        assert self.held_out is not None
        return self.held_out

    @property
    def stage_sizes(self) -> list[int]:
        n_imputations = self.cohort.sampling.n_imputations
        return [len(self.cohort.reaching(index)) // n_imputations for index in range(len(self.overlaps))]

    @cached_property
    def population(self) -> Cohort:
        cohort = self.cohort
        weights = cohort.sampling.weights * tilt(self.overlaps[0].propensity, self.inference.population)
        return replace(cohort, sampling=replace(cohort.sampling, given_weights=weights))

    @cached_property
    def values(self) -> PolicyValues:
        values = policy_values(self.scores, self.population, self.inference)
        assert values is not None
        return values

    def recommended(self, index: int) -> Ints:
        return self.scores.choices[index]

    @cached_property
    def finding(self) -> Finding:
        """Whether the rule beat every single arm here, as it had to in its own run."""
        gains = [rival.gain for rival in self.values.untailored]
        if self._failed_controls:
            return "control_failed"
        if any(gain.high < 0 for gain in gains):
            return "worse"
        if not any(np.ptp(arms) > 0 for arms in self.scores.choices):
            return "not_tailored"
        return "confirmed" if all(gain.low > 0 for gain in gains) else "not_confirmed"

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        notes = [Note("control_failed", columns=self._failed_controls)] if self._failed_controls else []
        notes += self.earlier_notes
        for index, overlap in enumerate(self.overlaps):
            if n_untried := overlap.n_untried(self.recommended(index)):
                stage = index + 1 if len(self.overlaps) > 1 else None
                notes.append(Note("unsupported_advice", stage=stage, rows=self.cohort.sampling.counted(n_untried)))
        notes += [note for result in (self.cross_fit, *self.controls) if result for note in result.notes]
        return tuple(dict.fromkeys(notes))
