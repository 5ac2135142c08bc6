"""The steps of a penalized method: nuisance, initial estimator, λ path, selection and refit."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ..core.arrays import Floats, indicators
from ..core.steps import Ref, Runner
from ..nuisance.propensity import Nuisance
from ..numerics.estimating_equations import Equations
from ..numerics.glm import Solution
from ..numerics.sandwich import Influence, UnitInfluence, stacked_influence
from .method import Method
from .options import OptionsT
from .step_results import FittedRule, Initial, LambdaPath, Selection, StageFit
from .steps import Steps, equations_of, final_fit, fit_treatment_model


class PenalizedSteps(Steps[OptionsT], ABC):
    """Estimating equations on one decision, whose modifiers may be selected along a path of penalties."""

    # The steps, in order

    @abstractmethod
    def initial(self, nuisance: Nuisance) -> Initial:
        """The initial estimator, with every candidate."""

    def path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        """The estimates at each penalty λ. This step and the next two run only if the method `has_path`."""
        raise NotImplementedError

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        """Choose λ, and with it the terms."""
        raise NotImplementedError

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> FittedRule:
        """The rule of the selected terms."""
        raise NotImplementedError

    def without_selection(self, nuisance: Nuisance, initial: Initial) -> FittedRule:
        """The rule where there is no path: that of the initial estimator."""
        return self.rule(initial.pilot)

    def fitted(
        self, nuisance: Nuisance, initial: Initial, path: LambdaPath | None = None, selection: Selection | None = None
    ) -> StageFit:
        """The last step, with what the earlier ones found."""
        parts = {"weights": initial.weights, "full": initial.full}
        if path is None or selection is None:
            return StageFit.of(self.without_selection(nuisance, initial), nuisance, initial, **parts)
        rule = replace(self.refit(nuisance, initial, path, selection), path=path, selection=selection)
        return StageFit.of(rule, nuisance, initial, path, selection, **parts)

    # For standard errors

    def refitted(self, fit: StageFit) -> StageFit:
        nuisance = self.nuisance()
        initial = self.initial(nuisance)
        if fit.is_unpenalized:
            return self.fitted(nuisance, initial, fit.path, fit.selection)
        return replace(fit, nuisance=nuisance, weights=initial.weights, full=initial.full)

    def influence(self, nuisance: Nuisance, solution: Solution) -> Influence | UnitInfluence:
        """Each row's influence on the blip coefficients in an unpenalized solution's support."""
        raise NotImplementedError

    def bias(self, nuisance: Nuisance, solution: Solution) -> Floats | float:
        """The small-sample bias of an unpenalized solution, where it is large enough to spoil intervals."""
        return 0.0

    def stack(self, equations: Equations, nuisance: Nuisance, solution: Solution, leverage: Floats) -> Influence:
        """The influence of a solution of `equations`, stacked with those of a parametric treatment model."""
        treatment = equations_of(self.treatment_model, nuisance)
        n_blip_coefficients = int(solution.support[self.layout.n_main :].sum())
        return stacked_influence(equations, treatment, n_blip_coefficients, leverage)

    def pseudo_outcome_gradient(self, solution: Solution) -> Floats | None:
        """The regret's derivative in the supported blip coefficients; None if the pseudo-outcome has other parts."""
        stage = self.stage
        switch = indicators(self.chosen_arms(stage.effects(solution.coef)), stage.n_arms) - stage.received
        blip_blocks = stage.blocks(solution.support)[1:]
        return np.hstack([block * sign[:, None] for block, sign in zip(blip_blocks, switch[1:], strict=True)])


class PenalizedMethod(Method[OptionsT]):
    """A method with `PenalizedSteps`."""

    def fit(self, run: Runner, steps: Ref[PenalizedSteps], shared: Ref[Nuisance] | None) -> Ref[StageFit]:
        nuisance = run(fit_treatment_model, steps, shared)
        initial = run(fit_initial, steps, nuisance)
        if not self.capabilities.has_path:
            return run(fit_rule, steps, nuisance, initial)
        path = run(fit_lambda_path, steps, nuisance, initial)
        selection = run(select_modifiers, steps, nuisance, initial, path)
        return run(refit_rule, steps, nuisance, initial, path, selection)


def fit_initial(steps: Ref[PenalizedSteps], nuisance: Ref[Nuisance]) -> Initial:
    """The initial estimator of the blip, with every candidate modifier."""
    return steps.load().initial(nuisance.load())


def fit_lambda_path(steps: Ref[PenalizedSteps], nuisance: Ref[Nuisance], initial: Ref[Initial]) -> LambdaPath:
    """The penalized estimates at each λ."""
    return steps.load().path(nuisance.load(), initial.load())


def select_modifiers(
    steps: Ref[PenalizedSteps], nuisance: Ref[Nuisance], initial: Ref[Initial], path: Ref[LambdaPath]
) -> Selection:
    """The choice of λ, and the modifiers that it keeps."""
    return steps.load().select(nuisance.load(), initial.load(), path.load())


def refit_rule(
    steps: Ref[PenalizedSteps],
    nuisance: Ref[Nuisance],
    initial: Ref[Initial],
    path: Ref[LambdaPath],
    selection: Ref[Selection],
) -> StageFit:
    """The final rule, from the selected modifiers."""
    earlier = nuisance.load(), initial.load(), path.load(), selection.load()
    return final_fit(steps.load(), lambda steps: steps.fitted(*earlier))


def fit_rule(steps: Ref[PenalizedSteps], nuisance: Ref[Nuisance], initial: Ref[Initial]) -> StageFit:
    """The final rule, where no λ is to be chosen."""
    earlier = nuisance.load(), initial.load()
    return final_fit(steps.load(), lambda steps: steps.fitted(*earlier))
