"""A frozen rule's results, in the form that the tables and sentences of an analysis take."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from ...core.arrays import Ints
from ...core.notes import Note
from ...inference.frozen_rule import Advice
from ...inference.policy_value import HeldOut
from ...nuisance.overlap import Overlap
from ..policies import PolicyValues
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

    def overlap(self, index: int) -> Overlap:
        return self.overlaps[index]

    @cached_property
    def values(self) -> PolicyValues:
        values = super().values
        assert values is not None
        return values

    def recommended(self, index: int) -> Ints:
        return self.advice.arms[index, self.cohort.stages[index].patient]

    @cached_property
    def finding(self) -> Finding:
        """Whether the rule beat every single arm here, as it had to in its own run."""
        gains = [rival.gain for rival in self.values.untailored]
        if self._failed_controls:
            return "control_failed"
        if any(gain.high < 0 for gain in gains):
            return "worse"
        if not self.is_tailored:
            return "not_tailored"
        return "confirmed" if all(gain.low > 0 for gain in gains) else "not_confirmed"

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        notes = self._notes_on_controls()
        notes += self.earlier_notes
        notes += [note for result in (self.cross_fit, *self.controls) if result for note in result.notes]
        return tuple(dict.fromkeys(notes))
