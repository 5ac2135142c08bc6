"""The steps that a method supplies. `fit`, the flow, the bootstrap and the cross-fitting all run these."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .arrays import Floats
from .decision import Decision
from .equations import Equations
from .nuisance import TreatmentModel
from .records import Initial, Note, Nuisance, Path, Refit, Sandwich, Score, Selection, Solution
from .sandwich import Influence, covariance, stacked_influence


class StageFit(NamedTuple):
    """The result of each step, in order. A step takes the results of all the steps before it."""

    nuisance: Nuisance
    initial: Initial
    path: Path
    select: Selection
    refit: Refit


STEPS: tuple[str, ...] = StageFit._fields


class Steps(ABC):
    """A method's steps on one decision. As they stand here, they keep every modifier."""

    def __init__(self, decision: Decision, seed: int) -> None:
        self.decision, self.seed = decision, seed

    @cached_property
    def treatment_model(self) -> TreatmentModel:
        return TreatmentModel.of(self.decision)

    def nuisance(self) -> Nuisance:
        fitted = self.treatment_model.fit()
        return Nuisance(fitted.model, notes=self.decision.basis.notes + fitted.notes)

    @abstractmethod
    def initial(self, nuisance: Nuisance) -> Initial:
        """The first estimate, with every candidate."""

    def path(self, nuisance: Nuisance, initial: Initial) -> Path:
        return Path(np.empty(0), np.empty((0, self.decision.width)), np.empty(0))

    def select(self, nuisance: Nuisance, initial: Initial, path: Path) -> Selection:
        return Selection(initial.pilot.support)

    def refit(self, nuisance: Nuisance, initial: Initial, path: Path, selection: Selection) -> Refit:
        return self.rule(initial.pilot)

    @abstractmethod
    def influence(self, nuisance: Nuisance, solution: Solution) -> Influence:
        """Each row's influence on the blip coefficients in the solution's support."""

    def run(self) -> StageFit:
        results = []
        for step in STEPS:
            results.append(getattr(self, step)(*results))
        return StageFit(*results)

    def rule(self, solution: Solution, *notes: Note) -> Refit:
        decision = self.decision
        selected = decision.blip_terms(solution.support | decision.free)
        return Refit(solution, Score(decision.blip(solution.coef)), selected, notes=notes)

    def stack(self, equations: Equations, nuisance: Nuisance, solution: Solution, hat: Floats) -> Influence:
        """The influence of a solution of `equations`, whose last blocks are the blips."""
        treatment = nuisance.model and self.treatment_model.equations(nuisance.model)
        blip_size = int(solution.support[self.decision.q :].sum())
        return Influence(stacked_influence(equations, treatment, blip_size), hat)

    def sandwich(self, fit: StageFit, corrected: bool) -> Sandwich:
        decision, full = self.decision, fit.initial.full
        full_covariance = self._covariance(fit.nuisance, full, corrected)
        estimates = decision.blip(full.coef).ravel() if full else np.nan
        return Sandwich(
            np.where(np.isnan(full_covariance.diagonal()), np.nan, estimates),
            full_covariance,
            self._covariance(fit.nuisance, fit.refit.solution, corrected),
        )

    def _covariance(self, nuisance: Nuisance, solution: Solution | None, corrected: bool) -> Floats:
        decision, cluster = self.decision, self.decision.cohort.cluster
        size = (decision.arms - 1) * (1 + len(decision.stage.forced))
        if solution is None or not solution.exact:
            return np.full((size, size), np.nan)
        supported = np.eye(decision.width)[solution.support & decision.is_blip]
        units = decision.blip(supported).reshape(-1, size)
        matrix = units.T @ covariance(self.influence(nuisance, solution).rows(cluster, corrected), cluster) @ units
        # Where only the weak ridge holds an estimate finite, an interval would describe the ridge.
        absent = ~decision.blip_terms(solution.support & (solution.ridge == 0)).ravel()
        matrix[absent], matrix[:, absent] = np.nan, np.nan
        return matrix


def separation_notes(decision: Decision, solution: Solution) -> tuple[Note, ...]:
    if not solution.ridge.any():
        return ()
    message = (
        f"Within an arm, the outcome never varies at some values of {decision.names(solution.ridge > 0)}. "
        "A weak penalty keeps those estimates finite, and they have no interval. Merge rare categories."
    )
    return (Note("separation", message),)
