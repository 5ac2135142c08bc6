"""The steps that a method supplies. `fit`, the flow, the bootstrap and the cross-fitting all run these."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.arrays import Floats, indicators
from ..core.notes import Note
from ..data.resampling import fold_maker
from ..data.stage_design import StageDesign
from ..nuisance.propensity import TreatmentModel
from ..numerics.estimating_equations import Equations
from ..numerics.sandwich import Influence, UnitInfluence, stacked_influence
from ..numerics.solution import Solution
from ..rules.blip import Blip, Curve
from .step_results import Initial, LambdaPath, Nuisance, Refit, Selection

if TYPE_CHECKING:
    from .method import Method


class StageFit(NamedTuple):
    """The result of each step, in order. A step takes the results of all the steps before it."""

    nuisance: Nuisance
    initial: Initial
    path: LambdaPath
    select: Selection
    refit: Refit


STEPS: tuple[str, ...] = StageFit._fields


class Steps(ABC):
    """A method's steps on one decision. As they stand here, they keep every modifier."""

    def __init__(self, decision: StageDesign, seed: int, options: "Method") -> None:
        self.decision, self.seed, self.options = decision, seed, options
        # Not a method: models keep it, and the cycle would keep the design alive.
        self.folds = fold_maker(decision.cohort, seed)

    @cached_property
    def treatment_model(self) -> TreatmentModel:
        return TreatmentModel.of(self.decision, self.folds)

    def nuisance(self) -> Nuisance:
        fitted = self.treatment_model.fit()
        return replace(fitted, notes=self.decision.basis.notes + fitted.notes)

    @abstractmethod
    def initial(self, nuisance: Nuisance) -> Initial:
        """The first estimate, with every candidate."""

    def path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        return LambdaPath(np.empty(0), np.empty((0, self.decision.width)), np.empty(0))

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        return Selection(initial.pilot.support)

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> Refit:
        return self.rule(initial.pilot)

    def influence(self, nuisance: Nuisance, solution: Solution) -> Influence | UnitInfluence:
        """Each row's influence on the blip coefficients in an exact solution's support."""
        raise NotImplementedError

    def bias(self, nuisance: Nuisance, solution: Solution) -> Floats | float:
        """The small-sample bias of an exact solution, where it is large enough to spoil intervals."""
        return 0.0

    def details(self, fit: StageFit) -> dict[str, float]:
        """Figures of this method's own, for the report."""
        return {}

    def run(self, select: bool = True) -> StageFit:
        """Without `select` the fit ends at the model with every candidate, whatever the method would do next."""
        initial = self.initial(nuisance := self.nuisance())
        owner = type(self)
        if not select:
            owner, initial = Steps, replace(initial, pilot=initial.full or initial.pilot)
        path = owner.path(self, nuisance, initial)
        selection = owner.select(self, nuisance, initial, path)
        return StageFit(nuisance, initial, path, selection, owner.refit(self, nuisance, initial, path, selection))

    def rule(self, solution: Solution, *notes: Note, curve: Curve | None = None) -> Refit:
        decision = self.decision
        selected, score = (
            decision.blip_terms(solution.support | decision.free),
            Blip(decision.blip(solution.coef), curve),
        )
        if curve:
            selected[:, 1 + curve.columns] = True
        pseudo_outcome = self.pseudo_outcome(solution) if decision.index else None
        return Refit(solution, self.options.with_cutoff(score, decision), selected, pseudo_outcome, notes=notes)

    def pseudo_outcome(self, solution: Solution) -> Floats:
        """Each outcome with its regret undone: as if this stage had followed the rule."""
        decision = self.decision
        effects = decision.effects(solution.coef)
        best = effects.max(axis=0) if decision.cohort.direction > 0 else effects.min(axis=0)
        regret = best - (effects * decision.received).sum(axis=0)
        return decision.spread(decision.family.shift(decision.y, regret), decision.whole_y)

    def pseudo_outcome_gradient(self, solution: Solution) -> Floats | None:
        """The regret's derivative in the supported blip coefficients; None if that is not all that is carried."""
        decision = self.decision
        switch = indicators(decision.cohort.choose(decision.effects(solution.coef)), decision.arms) - decision.received
        blocks = decision.blocks(solution.support)[1:]
        return np.hstack([block * sign[:, None] for block, sign in zip(blocks, switch[1:], strict=True)])

    def stack(self, equations: Equations, nuisance: Nuisance, solution: Solution, hat: Floats) -> Influence:
        """The influence of a solution of `equations`, whose last blocks are the blips."""
        treatment = nuisance.model and self.treatment_model.equations(nuisance.model)
        return stacked_influence(equations, treatment, int(solution.support[self.decision.q :].sum()), hat)


def separation_notes(decision: StageDesign, solution: Solution) -> tuple[Note, ...]:
    if not solution.ridge.any():
        return ()
    message = (
        f"Within an arm, the outcome never varies at some values of {decision.names(solution.ridge > 0)}. "
        "A weak penalty keeps those estimates finite, and they have no interval. Merge rare categories."
    )
    return (Note("separation", message),)


def wide_note(decision: StageDesign) -> Note:
    message = (
        f"{decision.width} coefficients are too many for the information in these {decision.n:,} rows, so the fit "
        "starts from a penalized estimate and has no intervals."
    )
    return Note("wide_data", message)
