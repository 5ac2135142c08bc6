"""C-learning's steps.

A rule's value falls short of the best possible by the size of each contrast that it puts on the wrong side of zero.
So the best rule is the best classifier of the contrasts' signs, with their sizes as weights (Zhang et al. 2012).
"""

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
from ..tuning import as_path, held_out_losses, least_loss, most_terms_when_wide, split_rows
from .forward import forward_by_errors, forward_by_tests, least_error_rule
from .options import CLearningOptions

_GRID = Grid(40, 0.01)


class CLearningSteps(ScoreSteps[CLearningOptions]):
    """C-learning on one decision. The index is positive where the other arm raises the outcome."""

    def __init__(self, options: CLearningOptions, stage: StageDesign, seed: int) -> None:
        # A cost is taken off the contrasts, and so is no cut-off on the index.
        super().__init__(options.model_copy(update={"cost": 0.0}), stage, seed)
        self._cost = options.cost

    def by_absolute_benefit(self, initial: Initial, refit: Refit) -> Refit:
        """The classification has allowed for any cost or capacity."""
        return refit

    @property
    def blip_is_link(self) -> bool:
        """The index has no scale."""
        return False

    def path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        """The lasso's path, if that is the penalty."""
        glm = self._classification(initial) if self.options.penalty == "lasso" else None
        if glm is None or _has_one_class(glm):
            return super().path(nuisance, initial)
        path = as_path(self._lasso(glm, _GRID))
        coefs = np.array([self._in_layout(coef) for coef in path.coefs])
        return LambdaPath(path.lambdas, coefs, path.losses, notes=path.notes)

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        """The modifiers: by the lasso's cross-validated loss, one by one, or all."""
        glm = self._classification(initial)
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
        return Selection(self._in_layout(support) != 0)

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> Refit:
        """The classifier on the selected modifiers."""
        if selection.index is not None:
            return self.rule(Solution.penalized(path.coefs[selection.index]))
        glm = self._classification(initial)
        support = selection.support[self.layout.n_main :]
        if _has_one_class(glm):
            coef = support * np.sign(glm.weights @ (2 * glm.y - 1))
        elif self.options.paper and self.options.penalized:
            coef = least_error_rule(glm, self._contrast, support)
        else:
            coef = regress(glm, self._contrast, support).coef
        return self.rule(Solution.penalized(self._in_layout(coef)))

    def _classification(self, initial: Initial) -> Glm:
        """That of the contrasts less the cost, and less the price at which a classifier would fit any capacity."""
        stage, capacity = self.stage, self.options.capacity
        (contrast,) = self.contrasts(initial)
        design = Design.plain(stage.blip_columns)

        def at(price: float) -> Glm:
            net = contrast - stage.outcome.direction * (self._cost + price)
            weights = stage.weight * np.abs(net)
            return Glm(BINOMIAL, design, 1.0 * (net > 0), weights / weights.mean())

        def is_too_low(price: float) -> bool:
            glm = at(price)
            index = glm.y - 0.5 if _has_one_class(glm) else design.predict(regress(glm, self._contrast).coef)
            return bool(np.average(stage.outcome.direction * index > 0, weights=stage.weight) > (capacity or 1))

        return at(prices_around_capacity(is_too_low, float(np.abs(contrast).mean()))[0] if capacity else 0.0)

    def _lasso(self, glm: Glm, lambdas: Floats | Grid) -> PenalizedPath:
        most_terms = most_terms_when_wide(self.stage, int(self._free.sum()))
        return elastic_net_path(glm, 1.0 * ~self._free, lambdas, most_terms=most_terms)

    @property
    def _free(self) -> Flags:
        return self.layout.free[: self.layout.n_blip]

    @property
    def _contrast(self) -> Floats:
        return self.layout.contrast[: self.layout.n_blip]

    def _in_layout(self, of_blip: Floats | Flags) -> Floats:
        return np.concatenate([np.zeros(self.layout.n_main), of_blip.astype(float)])


def _has_one_class(glm: Glm) -> bool:
    """Whether one arm is the better by every row's contrast, as it can be if the outcome has no noise."""
    return not 0 < glm.weights @ glm.y < glm.weight * (1 - 1e-12)
