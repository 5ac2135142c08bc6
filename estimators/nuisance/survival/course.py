"""Patients' course over time as the hazard models have it, worked out a step at a time for some thousand patients."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ...core.arrays import Floats, Ints, row_chunks
from ...core.steps import Record
from .hazard import Hazard
from .time_grid import TimeGrid

LEAST_OBSERVED = 0.05  # a probability of being under observation is raised to this wherever it is inverted
_CHUNK_ROWS = 8192
_ALMOST_SURE = 1 - 1e-9


class Step(NamedTuple):
    """One step of time. Each array has shape (arms, rows)."""

    number: int
    reaching: Floats  # the probability of no event of either kind before it
    event: Floats  # the event's hazard
    ending: Floats  # the hazard of either kind
    observed: Floats  # the probability that a patient who reaches it is under observation
    entered: Floats | float  # the probability of having entered by it


@dataclass(frozen=True, kw_only=True)
class Hazards(Record):
    """All of a survival outcome's hazard models, with the patients' own times."""

    grid: TimeGrid
    arm: Ints
    event: Hazard
    competing: Hazard | None
    censoring: Hazard | None
    entry: Hazard | None  # its steps run backwards

    def chunks(self) -> Iterator[tuple[slice, Self]]:
        """The same for a few thousand patients at a time, whose arrays stay in the processor's cache."""
        for rows in row_chunks(len(self.arm), _CHUNK_ROWS):
            models = {name: model.take(rows) for name, model in vars(self).items() if isinstance(model, Hazard)}
            yield rows, replace(self, grid=self.grid.take(rows), arm=self.arm[rows], **models)

    def of_competing(self) -> Self:
        """The same, with the event and the competing event in each other's places."""
        assert self.competing is not None
        grid = replace(self.grid, event=self.grid.competing, competing=self.grid.event)
        return replace(self, grid=grid, event=self.competing, competing=self.event)

    def own(self, by_arm: Floats) -> Floats:
        """Each patient's entry for the arm that they received."""
        return by_arm[self.arm, np.arange(len(self.arm))]

    def at_risk(self, step: Step) -> Floats:
        """1 for the patients who were seen to be at risk at a step."""
        return 1.0 * (self.grid.start <= step.number) * (step.number < self.grid.stop)

    def residuals(self, step: Step) -> tuple[Floats, Floats]:
        """What happened at a step less its hazard, for those at risk: of the event, and of an event of either kind."""
        grid = self.grid
        at_risk, is_last = self.at_risk(step), grid.stop == step.number + 1
        of_event = (is_last & grid.event) - at_risk * self.own(step.event)
        if self.competing is None:
            return of_event, of_event
        return of_event, (is_last & (grid.event | grid.competing)) - at_risk * self.own(step.ending)

    def steps(self) -> Iterator[Step]:
        """Every step, in order."""
        reaching = np.ones_like(self.event.relative)
        for number, (observed, entered) in enumerate(self._observation()):
            event = ending = self.event.at(number)
            if self.competing is not None:
                total = event + self.competing.at(number)
                event, ending = event / np.maximum(total, 1), np.minimum(total, 1)
            yield Step(number, reaching, event, ending, observed, entered)
            reaching = reaching * (1 - ending)

    def _observation(self) -> Iterator[tuple[Floats, Floats | float]]:
        """At each step, the probabilities of being under observation, and of having entered."""
        if self.entry is None:
            yield from ((uncensored, 1.0) for _, uncensored in self._uncensored())
            return
        # Whoever would have been censored before their entry is no part of the population.
        *_, (_, total) = self._joint_observation(self.entry)
        total = np.maximum(total, 1e-300)
        yield from ((observed / total, entered / total) for observed, entered in self._joint_observation(self.entry))

    def _joint_observation(self, entry: Hazard) -> Iterator[tuple[Floats, Floats]]:
        """At each step, the probabilities of entry by it and no censoring: before the step, and before the entry."""
        before = entered = np.zeros_like(entry.relative)
        for by_now, (until_entry, uncensored) in zip(self._entered(entry), self._uncensored(), strict=True):
            entered = entered + (by_now - before) * until_entry
            before = by_now
            yield by_now * uncensored, entered

    def _uncensored(self) -> Iterator[tuple[Floats, Floats]]:
        """The probability of no censoring by the step before each step, and by the step itself."""
        before = np.ones_like(self.event.relative)
        for number in range(self.grid.n_steps):
            after = before if self.censoring is None else before * (1 - self.censoring.at(number))
            yield before, after
            before = after

    def _entered(self, entry: Hazard) -> Iterator[Floats]:
        """The probability of entry by each step, which is that of entry at no later one."""

        def log_no_entry(number: int) -> Floats:
            return np.log1p(-np.minimum(entry.at(self.grid.n_steps - 1 - number), _ALMOST_SURE))

        later = range(1, self.grid.n_steps)
        log_entered = sum(map(log_no_entry, later), np.zeros_like(entry.relative))
        yield np.exp(log_entered)
        for number in later:
            log_entered -= log_no_entry(number)
            yield np.exp(log_entered)
