"""pdWOLS's steps: balancing weights, and a lasso with heredity."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...core.arrays import Flags, Floats
from ...data.basis import independent
from ...data.resampling import CV_FOLDS
from ...data.stage_design import StageDesign
from ...nuisance.propensity import overlap_weights, softmax
from ...numerics.kernel import Grid, Moments, elastic_net_path
from ...numerics.kernel.path import PenalizedPath
from ..linear import Coordinates, LeastSquaresSteps
from ..step_results import Initial, Nuisance
from ..tuning import adaptive_grid, heredity_factors
from .product_form import product_form_path

if TYPE_CHECKING:
    from . import PDWOLSMethod


class PDWOLSSteps(LeastSquaresSteps):
    def __init__(self, method: "PDWOLSMethod", decision: StageDesign, seed: int) -> None:
        super().__init__(decision, seed, method)
        self.method, self.penalized, self.refits = method, method.penalized, method.refits
        usual = Grid(100, 1e-8) if method.paper else adaptive_grid(decision, 50, 1e-4)
        self.grid = Grid(method.grid_size or usual.size, method.grid_ratio or usual.ratio)
        self.cv_folds = method.cross_validates * (4 if method.paper else CV_FOLDS)

    @cached_property
    def free(self) -> Flags:
        decision = self.decision
        if self.method.penalize_main_effects:
            return decision.free
        decision.require_narrow("Set `penalize_main_effects: true`.", main_effects_only=True)
        return decision.free | ~decision.is_blip

    def weights(self, nuisance: Nuisance) -> tuple[Floats, Floats | None]:
        logits, received = self.treatment_model.logits(nuisance), self.decision.received
        if self.method.weights == "overlap":
            return overlap_weights(logits, received)
        propensity = softmax(logits)
        return 1 / (propensity * received).sum(axis=0), propensity - received

    def coordinates(self, moments: Moments) -> Coordinates:
        method = self.method
        if method.paper and not method.standardize:
            return Coordinates.raw(self.decision)
        return Coordinates.standardised(self.decision, moments, method.centre_treatment and not method.paper)

    def solve_path(self, moments: Moments, lambdas: Floats | Grid, initial: Initial) -> PenalizedPath:
        if self.method.paper:
            factors = self._product_factors(moments, initial)
            return product_form_path(moments, self.decision.q, factors, lambdas, self.most_terms(initial))
        factors = heredity_factors(self.decision, self._pilot(moments, initial))
        factors[self.free] = 0
        return elastic_net_path(moments, factors, lambdas, most_terms=self.most_terms(initial))

    def _pilot(self, moments: Moments, initial: Initial) -> Floats:
        offered = np.ones(self.decision.width, bool)
        if initial.full is None:
            offered = self._screen(moments, self.effective_sample_size(initial.weights))
        return moments.solve(independent(moments.gram, offered, True))  # a fold can lose a rare category

    def _screen(self, moments: Moments, size: float) -> Flags:
        """The covariates that matter, each with its main effect and its interactions.

        A lasso alone drops many a true modifier, which must compete with every noise column on equal terms.
        So it only nominates covariates, and they are then weeded out whole, the weakest first.
        """
        decision, free, source = self.decision, self.free, self.decision.source
        factors, coef = moments.sd * ~free, moments.solve(free)
        floor = 1e-12 * moments.squares / moments.weight
        for _ in range(8):
            sigma = np.sqrt(2 * max(moments.losses(coef), floor))
            penalty = 0.5 * sigma * np.sqrt(2 * np.log(decision.width) / size)
            coef = elastic_net_path(moments, factors, np.array([penalty]), tolerance=1e-4).coefs[0]
        strength = np.bincount(source, np.abs(coef) * factors)
        strongest = np.argsort(-strength)[: max(int(size) // (4 * decision.arms), 1)]
        kept = independent(moments.gram, free | np.isin(source, strongest[strength[strongest] > 0]), True)
        penalty_per_df = decision.arms * np.log(size) + np.log(decision.width)  # what BIC charges for a whole covariate
        while len(nominees := np.unique(source[kept & ~free])):
            loss = max(moments.losses(moments.solve(kept)), floor)
            without = [moments.losses(moments.solve(kept & (free | (source != k)))) for k in nominees]
            if size * np.log(max(min(without), floor) / loss) > penalty_per_df:
                break
            kept &= free | (source != nominees[np.argmin(without)])
        return kept

    def _product_factors(self, moments: Moments, initial: Initial) -> Floats:
        decision, method = self.decision, self.method
        factors = np.where(decision.is_blip, method.alpha, 1 - method.alpha)
        spread = np.sqrt(moments.squares / moments.weight - (moments.cross[0] / moments.weight) ** 2)
        if method.adaptive:
            pilot = np.abs(self._pilot(moments, initial))
            size = pilot / np.where(decision.is_blip, np.maximum(pilot[decision.source] * pilot[decision.q], 1e-300), 1)
            # Adaptive factors are free of units, so the two blocks need no balancing.
            factors = np.divide(factors, size, out=np.full(len(size), np.inf), where=size > 0)
        elif method.standardize:  # as if y were standardised too: tau is per unit of y, and beta in units of it
            factors[decision.is_blip] *= spread**2
        return np.where(self.free, 0.0, factors)
