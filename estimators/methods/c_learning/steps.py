"""C-learning's steps.

A rule's value falls short of the best possible by the size of each contrast that it puts on the wrong side of zero.
So the best rule is the best classifier of the contrasts' signs, with their sizes as weights (Zhang et al. 2012).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Flags, Floats
from ...data.stage_design import StageDesign
from ...nuisance.propensity import Nuisance
from ...numerics.families import BINOMIAL
from ...numerics.glm import regress
from ...numerics.kernel import Design, Glm, Grid, PenalizedPath, elastic_net_path
from ...numerics.solution import Solution
from ..cutoff import prices_around_capacity
from ..differences import ScoreSteps
from ..step_results import Initial, LambdaPath, Refit, Selection
from ..steps import no_path, without_main_effects
from ..tuning import as_path, held_out_losses, least_loss, most_terms_when_wide, split_rows
from .forward import forward_by_errors, forward_by_tests, least_error_rule
from .options import CLearningOptions

_GRID = Grid(40, 0.01)


@dataclass(frozen=True, kw_only=True)
class PricedPath(LambdaPath):
    """A path, with the price of a place under the capacity. It takes a search, so later steps take it from here."""

    price: float


class CLearningSteps(ScoreSteps[CLearningOptions]):
    """C-learning on one decision. The index is positive where the other arm raises the outcome."""

    def __init__(self, options: CLearningOptions, stage: StageDesign, seed: int) -> None:
        # A cost is taken off the contrasts, and so is no cut-off on the index.
        super().__init__(options.model_copy(update={"cost": 0.0}), stage, seed)
        self._cost = options.cost

    def by_absolute_benefit(self, initial: Initial, refit: Refit) -> Refit:
        """The classification has allowed for any cost or capacity."""
        return refit

    def path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        """The price of a place; and the lasso's path, if that is the penalty."""
        price = self._price(initial)
        glm = self._classification(self.contrasts(initial), price) if self.options.penalty == "lasso" else None
        if glm is None or _has_one_class(glm):
            return PricedPath(**vars(no_path(self.layout)), price=price)
        path = as_path(self._lasso(glm, _GRID))
        coefs = np.array([without_main_effects(self.layout, coef).coef for coef in path.coefs])
        return PricedPath(path.lambdas, coefs, path.losses, notes=path.notes, price=price)

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        """The modifiers: by the lasso's cross-validated loss, one by one, or all."""
        assert isinstance(path, PricedPath)
        glm = self._classification(self.contrasts(initial), path.price)
        if len(path.lambdas):
            splits = split_rows(glm, self.tuning_folds)
            losses = held_out_losses(splits, lambda rows: self._lasso(rows, path.lambdas).coefs, len(path.lambdas))
            index = least_loss(losses)
            return Selection(path.coefs[index] != 0, index, losses.mean(axis=0))
        if _has_one_class(glm):
            support = np.arange(glm.design.width) == 0
        elif not self.options.penalized:
            support = np.ones(glm.design.width, bool)
        elif self.options.paper:
            support = forward_by_errors(glm, self._contrast, self._free, self.stage.groups)
        else:
            support = forward_by_tests(glm, self._contrast, self._free, self.stage.groups, self.stage.sampling)
        return Selection(without_main_effects(self.layout, support).coef != 0)

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> Refit:
        """The classifier on the selected modifiers."""
        if selection.index is not None:
            return self.rule(Solution.penalized(path.coefs[selection.index]))
        assert isinstance(path, PricedPath)
        glm = self._classification(self.contrasts(initial), path.price)
        support = selection.support[self.layout.n_main :]
        if _has_one_class(glm):
            coef = support * np.sign(glm.weights @ (2 * glm.y - 1))
        elif self.options.paper and self.options.penalized:
            coef = least_error_rule(glm, self._contrast, support)
        else:
            coef = regress(glm, self._contrast, support).coef
        return self.rule(without_main_effects(self.layout, coef))

    def _classification(self, contrasts: Floats, price: float) -> Glm:
        """That of the contrasts, less the cost and the price of a place."""
        stage = self.stage
        net = contrasts[0] - stage.outcome.direction * (self._cost + price)
        weights = stage.weight * np.abs(net)
        return Glm(BINOMIAL, self._design, 1.0 * (net > 0), weights / weights.mean())

    def _price(self, initial: Initial) -> float:
        """The price of a place at which a classifier with every candidate about fills the capacity; 0 without one."""
        stage, capacity = self.stage, self.options.capacity
        if capacity is None:
            return 0.0
        contrasts = self.contrasts(initial)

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
