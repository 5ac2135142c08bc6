"""The steps that a method supplies. `fitting.py` runs them in order."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Generic, Literal

import numpy as np

from ..core.arrays import Flags, Floats, Ints, indicators
from ..core.notes import Note
from ..core.scale import Scale
from ..data.layout import Layout
from ..data.learned import PeriodNuisances
from ..data.stage_design import StageDesign
from ..nuisance.propensity import Nuisance, TreatmentModel
from ..numerics.estimating_equations import Equations
from ..numerics.sandwich import Influence, UnitInfluence, stacked_influence
from ..numerics.solution import Solution
from ..rules.blip import Blip
from ..rules.choice import best_arms
from ..rules.curves import Curve
from .cutoff import with_cutoff
from .options import OptionsT
from .prognosis import Prognosis
from .step_results import Initial, LambdaPath, Refit, Selection, StageFit

# What a fit may rest on, besides its coefficients
Estimated = Literal["treatment model", "baseline", "ipcw", "hazards", "augmentation"]


class Steps(ABC, Generic[OptionsT]):
    """A method's steps on one decision. As they stand here, they keep every modifier."""

    def __init__(self, options: OptionsT, stage: StageDesign, seed: int) -> None:
        self.options = options
        self.stage = stage if options.exposure_mode == "auto" else stage.without_follow_up_weights()
        if not options.paper:
            self.stage = self.stage.over_cohort(self.weights_to_cohort(stage.nuisances))
        self.layout = stage.layout
        self.seed = seed
        self.propensity_model = TreatmentModel.of(stage, seed)
        if options.paper and stage.data.learner != "ensemble":  # it may be compared with a method that has a stack
            self.propensity_model = replace(self.propensity_model, learned=None)
        self.folds = self.propensity_model.folds

    def weights_to_cohort(self, nuisances: PeriodNuisances) -> Floats | None:
        """What outcomes are weighted by, for effects to be means over the cohort. These suit overlap weights."""
        return nuisances.cohort_weights

    @property
    def is_as_specified(self) -> bool:
        """Whether a paper or the plan lays the rule down, so that no arm is withheld while it is fitted."""
        return self.options.paper

    # The steps, in order

    @cached_property
    def treatment_model(self) -> TreatmentModel:
        """The model of the arm that the method's equations use. For most methods that is the propensity."""
        return self.propensity_model

    def nuisance(self, shared: Nuisance | None = None) -> Nuisance:
        """The nuisance models as this method uses them: the analysis's `shared` ones, where those serve."""
        fitted = shared if shared is not None and self._can_share(shared) else self.treatment_model.fit()
        return replace(fitted, notes=self.stage.basis.notes + fitted.notes)

    @abstractmethod
    def initial(self, nuisance: Nuisance) -> Initial:
        """The initial estimator, with every candidate."""

    def path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        """The estimates at each penalty λ."""
        return no_path(self.layout)

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        """Choose λ, and with it the terms."""
        return Selection(initial.pilot.support)

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> Refit:
        """The final rule, made by `rule` or `rule_without_coefficients`."""
        return self.rule(initial.pilot)

    # On the outcome's own scale

    @property
    def scale(self) -> Scale:
        """The scale of the rule's effects."""
        return self.options.scale(self.stage.outcome.declared)

    def prognosis(self, initial: Initial, refit: Refit, with_intervals: bool = False) -> Prognosis:
        """The models of expected outcomes that go with a rule."""
        return Prognosis(self.stage, refit, initial.weights, self.scale, with_intervals)

    def by_absolute_benefit(self, initial: Initial, refit: Refit) -> Refit:
        """The rule, with any cost or capacity set against absolute benefit where its blip is not that already."""
        options = self.options
        is_continuous = self.stage.outcome.declared.type == "continuous"
        # A cut-off is on the blip's scale, and so a capacity beside one is too.
        ranks_otherwise = options.capacity and not (is_continuous or options.cutoff)
        if not (ranks_otherwise or (options.cost and not (is_continuous and self.scale.in_outcome_units))):
            return refit
        blip = replace(refit.blip, cutoff=0.0, absolute=self.prognosis(initial, refit).on_modifiers)
        return replace(refit, blip=with_cutoff(blip, options, self.stage))

    # For standard errors

    def influence(self, nuisance: Nuisance, solution: Solution) -> Influence | UnitInfluence:
        """Each row's influence on the blip coefficients in an exact solution's support."""
        raise NotImplementedError

    def bias(self, nuisance: Nuisance, solution: Solution) -> Floats | float:
        """The small-sample bias of an exact solution, where it is large enough to spoil intervals."""
        return 0.0

    def treated_as_known(self, fit: StageFit) -> tuple[Estimated, ...]:
        """What was estimated, but is not allowed for in `influence`."""
        unstacked: list[Estimated] = []
        if fit.nuisance.logits is not None:
            unstacked.append("treatment model")
        if self.stage.outcome.declared.type == "survival":
            unstacked.append("hazards")
        elif self.stage.has_flexible_baseline:
            unstacked.append("baseline")
        if not self.stage.outcome.complete:
            unstacked.append("ipcw")
        return tuple(unstacked)

    def details(self, fit: StageFit) -> dict[str, float]:
        """Figures of this method's own, for the report."""
        return {}

    def stack(self, equations: Equations, nuisance: Nuisance, solution: Solution, leverage: Floats) -> Influence:
        """The influence of a solution of `equations`, stacked with those of a parametric treatment model."""
        treatment = equations_of(self.treatment_model, nuisance)
        n_blip_coefficients = int(solution.support[self.layout.n_main :].sum())
        return stacked_influence(equations, treatment, n_blip_coefficients, leverage)

    # From estimates to a rule

    def rule(self, solution: Solution, *notes: Note, curve: Curve | None = None) -> Refit:
        """The rule whose blip has these coefficients, plus a curve if one is given."""
        blip = Blip(self.layout.blip_coefficients(solution.coef), curve)
        selected = self.layout.blip_terms(solution.support | self.layout.free)
        if curve:
            selected[:, 1 + curve.columns] = True
        pseudo_outcome = self.pseudo_outcome(solution) if self.stage.index else None
        return Refit(solution, with_cutoff(blip, self.options, self.stage), selected, pseudo_outcome, notes=notes)

    def rule_without_coefficients(self, curve: Curve, *notes: Note) -> Refit:
        """The rule whose blip is this curve alone."""
        return self.rule_without_solution(Blip(None, curve), *notes)

    def rule_without_solution(self, blip: Blip, *notes: Note) -> Refit:
        """The rule of a blip that the stage's own columns cannot express, and that so has no standard errors."""
        stage = self.stage
        assert blip.curve is not None
        selected = np.zeros((stage.n_arms - 1, 1 + len(stage.data.forced)), bool)
        if blip.coef is not None:
            selected |= blip.coef != 0
        selected[:, [0, *(1 + blip.curve.columns)]] = True
        pseudo_outcome = self._without_regret(blip.effects(stage.data.modifiers)) if stage.index else None
        return Refit(None, with_cutoff(blip, self.options, stage), selected, pseudo_outcome, notes=notes)

    def pseudo_outcome(self, solution: Solution) -> Floats:
        """What the stage before is fitted to: each outcome had this stage followed its rule."""
        return self._without_regret(self.stage.effects(solution.coef))

    def pseudo_outcome_gradient(self, solution: Solution) -> Floats | None:
        """The regret's derivative in the supported blip coefficients; None if the pseudo-outcome has other parts."""
        stage = self.stage
        switch = indicators(self.chosen_arms(stage.effects(solution.coef)), stage.n_arms) - stage.received
        blip_blocks = stage.blocks(solution.support)[1:]
        return np.hstack([block * sign[:, None] for block, sign in zip(blip_blocks, switch[1:], strict=True)])

    def chosen_arms(self, effects: Floats) -> Ints:
        """Each row's arm under a later stage's rule, which has no cut-off."""
        unsupported = None if self.is_as_specified else self.stage.nuisances.unsupported
        return best_arms(self.stage.outcome.direction * effects, 0.0, self.stage.unproven, unsupported)

    def _without_regret(self, effects: Floats) -> Floats:
        stage = self.stage
        best = effects[self.chosen_arms(effects), np.arange(stage.n_rows)]
        regret = best - (effects * stage.received).sum(axis=0)
        return stage.in_whole(stage.family.shifted(stage.y, regret), stage.whole_y)

    def _can_share(self, shared: Nuisance) -> bool:
        # The stack's predictions cost nothing to take afresh, and a method as published does without them.
        return self.stage.nuisances.logits is None and self.treatment_model is self.propensity_model


def no_path(layout: Layout) -> LambdaPath:
    """The path of a fit that has no penalty."""
    return LambdaPath(np.empty(0), np.empty((0, layout.width)), np.empty(0))


def no_estimates(layout: Layout) -> Solution:
    """What stands for the initial estimator where there is none."""
    return Solution.penalized(np.zeros(layout.width))


def without_main_effects(layout: Layout, blips: Floats | Flags) -> Solution:
    """The solution whose blips have these coefficients, for a method that models no main effects."""
    return Solution.penalized(np.concatenate([np.zeros(layout.n_main), blips.astype(float).ravel()]))


def equations_of(model: TreatmentModel, fitted: Nuisance) -> Equations | None:
    """A treatment model's equations; None if it is known or flexible, and so cannot be stacked."""
    return None if fitted.model is None else model.equations(fitted.model)


def separation_notes(stage: StageDesign, solution: Solution) -> tuple[Note, ...]:
    """A warning if only the weak ridge keeps some estimates finite."""
    if not solution.ridge.any():
        return ()
    return (Note("separation", columns=stage.layout.names(solution.ridge > 0)),)


def wide_note(stage: StageDesign) -> Note:
    """The warning that there are too many coefficients for an unpenalized fit."""
    return Note("wide_data", coefficients=stage.layout.width, rows=stage.sampling.counted(stage.n_rows))
