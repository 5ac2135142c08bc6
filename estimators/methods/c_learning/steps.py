"""C-learning's steps.

A rule's value falls short of the best possible by the size of each contrast that it puts on the wrong side of zero.
So the best rule is the best classifier of the contrasts' signs, with their sizes as weights (Zhang et al. 2012).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.arrays import Flags, Floats
from ...data.decision import StageDesign
from ...numerics.families import BINOMIAL
from ...numerics.glm import Solution, regress
from ...numerics.kernel import Design, Glm, Grid, PenalizedPath, elastic_net_path
from ..cutoff import prices_around_capacity
from ..differences import ArmPredictions, ScoreSteps, Tuning
from ..step_results import FittedRule, LambdaPath, Selection
from ..steps import without_main_effects
from ..tuning import as_path, held_out_losses, least_loss, most_terms_when_wide, split_rows
from .forward import forward_by_errors, forward_by_tests, least_error_rule
from .options import CLearningOptions

_GRID = Grid(40, 0.01)


@dataclass(frozen=True)
class ClassifierTerms(Tuning):
    """The classifier's columns, and the price of a place under any capacity."""

    support: Flags
    price: float
    path: LambdaPath | None = None  # of the lasso, if that chose them
    selection: Selection | None = None


class CLearningSteps(ScoreSteps[CLearningOptions, ClassifierTerms]):
    """C-learning on one decision. The index is positive where the other arm raises the outcome."""

    def __init__(self, options: CLearningOptions, stage: StageDesign, seed: int) -> None:
        # A cost is taken off the contrasts, and so is no cut-off on the index.
        super().__init__(options.model_copy(update={"cost": 0.0}), stage, seed)
        self._cost = options.cost

    def tune(self, predictions: ArmPredictions) -> ClassifierTerms:
        """The price of a place, and then the modifiers: by the lasso, one by one, or all."""
        contrasts = self.contrasts(predictions)
        price = self._price(contrasts)
        glm = self._classification(contrasts, price)
        if _has_one_class(glm):
            support = np.arange(glm.design.width) == 0
        elif self.options.penalty == "lasso":
            return self._by_lasso(glm, price)
        elif not self.options.penalized:
            support = np.ones(glm.design.width, bool)
        elif self.options.paper:
            support = forward_by_errors(glm, self._contrast, self._free, self.stage.groups)
        else:
            support = forward_by_tests(glm, self._contrast, self._free, self.stage.groups, self.stage.sampling)
        return ClassifierTerms(support, price)

    def learn(self, predictions: ArmPredictions, tuning: ClassifierTerms) -> FittedRule:
        """The classifier on the selected modifiers."""
        if tuning.path and tuning.selection:
            rule = self.rule(Solution.penalized(tuning.path.coefs[tuning.selection.index]))
            return replace(rule, path=tuning.path, selection=tuning.selection)
        glm = self._classification(self.contrasts(predictions), tuning.price)
        support = tuning.support
        if _has_one_class(glm):
            coef = support * np.sign(glm.weights @ (2 * glm.y - 1))
        elif self.options.paper and self.options.penalized:
            coef = least_error_rule(glm, self._contrast, support)
        else:
            coef = regress(glm, self._contrast, support).coef
        return self.rule(without_main_effects(self.layout, coef))

    def _by_lasso(self, glm: Glm, price: float) -> ClassifierTerms:
        """The modifiers at the penalty with the least cross-validated loss."""
        solved = as_path(self._lasso(glm, _GRID))
        splits = split_rows(glm, self.tuning_folds)
        losses = held_out_losses(splits, lambda rows: self._lasso(rows, solved.lambdas).coefs, len(solved.lambdas))
        index = least_loss(losses)
        path = replace(solved, coefs=np.array([without_main_effects(self.layout, coef).coef for coef in solved.coefs]))
        selection = Selection(path.coefs[index] != 0, index, losses.mean(axis=0))
        return ClassifierTerms(solved.coefs[index] != 0, price, path, selection, notes=path.notes)

    def _classification(self, contrasts: Floats, price: float) -> Glm:
        """The classification of the contrasts, less the cost and the price of a place."""
        stage = self.stage
        net = contrasts[0] - stage.outcome.direction * (self._cost + price)
        weights = stage.weight * np.abs(net)
        return Glm(BINOMIAL, self._design, 1.0 * (net > 0), weights / weights.mean())

    def _price(self, contrasts: Floats) -> float:
        """The price of a place at which a classifier with every candidate about fills the capacity; 0 without one."""
        stage, capacity = self.stage, self.options.capacity
        if capacity is None:
            return 0.0

        def is_too_low(price: float) -> bool:
            glm = self._classification(contrasts, price)
            index = glm.y - 0.5 if _has_one_class(glm) else glm.design.predict(regress(glm, self._contrast).coef)
            return bool(np.average(stage.outcome.direction * index > 0, weights=stage.weight) > capacity)

        return prices_around_capacity(is_too_low, float(np.abs(contrasts[0]).mean()))[0]

    @cached_property
    def _design(self) -> Design:
        return Design.plain(self.stage.blip_columns)

    def _lasso(self, glm: Glm, lambdas: Floats | Grid) -> PenalizedPath:
        most_terms = most_terms_when_wide(self.stage, int(self._free.sum()))
        return elastic_net_path(glm, 1.0 * ~self._free, lambdas, most_terms=most_terms)

    @property
    def _free(self) -> Flags:
        return self.layout.free[: self.layout.n_blip]

    @property
    def _contrast(self) -> Floats:
        return self.layout.contrast[: self.layout.n_blip]


def _has_one_class(glm: Glm) -> bool:
    """Whether one arm is the better by every row's contrast, as it can be if the outcome has no noise."""
    return not 0 < glm.weights @ glm.y < glm.weight * (1 - 1e-12)
