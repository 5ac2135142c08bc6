"""pdWOLS's steps: balancing weights, and a lasso with heredity."""

from functools import cached_property

import numpy as np
from scipy.special import softmax

from ...core.arrays import Flags, Floats
from ...data.basis import unaliased_columns
from ...data.information import require_narrow
from ...data.resampling import CV_FOLDS
from ...data.stage_design import StageDesign
from ...nuisance.propensity import Nuisance, overlap_weights
from ...numerics.kernel import Grid, Moments, elastic_net_path
from ...numerics.kernel.path import PenalizedPath
from ..linear import Coordinates, LeastSquaresSteps
from ..step_results import Initial
from ..tuning import adaptive_grid, heredity_factors
from .options import PDWOLSOptions
from .product_form import product_form_path


class PDWOLSSteps(LeastSquaresSteps[PDWOLSOptions]):
    def __init__(self, options: PDWOLSOptions, stage: StageDesign, seed: int) -> None:
        super().__init__(options, stage, seed)
        self.penalized, self.refits = options.penalized, options.refits
        usual = Grid(100, 1e-8) if options.paper else adaptive_grid(stage, 50, 1e-4)
        self.grid = Grid(options.grid_size or usual.size, options.grid_ratio or usual.ratio)
        self.cv_folds = options.cross_validates * (4 if options.paper else CV_FOLDS)

    @cached_property
    def free(self) -> Flags:
        stage = self.stage
        if self.options.penalize_main_effects:
            return stage.layout.free
        require_narrow(stage, "Set `penalize_main_effects: true`.", main_effects_only=True)
        return stage.layout.free | ~stage.layout.is_blip

    def weights(self, nuisance: Nuisance) -> tuple[Floats, Floats | None]:
        logits, received = self.treatment_model.logits(nuisance), self.stage.received
        if self.options.weights == "overlap":
            return overlap_weights(logits, received)
        propensity = softmax(logits, axis=0)
        return 1 / (propensity * received).sum(axis=0), propensity - received

    def coordinates(self, moments: Moments) -> Coordinates:
        options = self.options
        if options.paper and not options.standardize:
            return Coordinates.raw(self.stage)
        return Coordinates.standardised(self.stage, moments, options.centre_treatment and not options.paper)

    def solve_path(self, moments: Moments, lambdas: Floats | Grid, initial: Initial) -> PenalizedPath:
        if self.options.paper:
            factors = self._product_factors(moments, initial)
            return product_form_path(moments, self.stage.layout.n_main, factors, lambdas, self.most_terms(initial))
        factors = heredity_factors(self.stage, self._pilot(moments, initial))
        factors[self.free] = 0
        return elastic_net_path(moments, factors, lambdas, most_terms=self.most_terms(initial))

    def _pilot(self, moments: Moments, initial: Initial) -> Floats:
        offered = np.ones(self.stage.layout.width, bool)
        if initial.full is None:
            offered = self._screen(moments, self.effective_sample_size(initial.weights))
        return moments.solve(unaliased_columns(moments.gram, offered, True))  # a fold can lose a rare category

    def _screen(self, moments: Moments, size: float) -> Flags:
        """The covariates that matter, each with its main effect and its interactions.

        A lasso alone drops many a true modifier, which must compete with every noise column on equal terms.
        So it only nominates covariates, and they are then weeded out whole, the weakest first.
        """
        stage, free, source = self.stage, self.free, self.stage.layout.source
        factors, coef = moments.sd * ~free, moments.solve(free)
        floor = 1e-12 * moments.squares / moments.weight
        for _ in range(8):
            sigma = np.sqrt(2 * max(moments.losses(coef), floor))
            penalty = 0.5 * sigma * np.sqrt(2 * np.log(stage.layout.width) / size)
            coef = elastic_net_path(moments, factors, np.array([penalty]), tolerance=1e-4).coefs[0]
        strength = np.bincount(source, np.abs(coef) * factors)
        strongest = np.argsort(-strength)[: max(int(size) // (4 * stage.n_arms), 1)]
        kept = unaliased_columns(moments.gram, free | np.isin(source, strongest[strength[strongest] > 0]), True)
        penalty_per_df = stage.n_arms * np.log(size) + np.log(
            stage.layout.width
        )  # what BIC charges for a whole covariate
        while len(nominees := np.unique(source[kept & ~free])):
            loss = max(moments.losses(moments.solve(kept)), floor)
            without = [moments.losses(moments.solve(kept & (free | (source != k)))) for k in nominees]
            if size * np.log(max(min(without), floor) / loss) > penalty_per_df:
                break
            kept &= free | (source != nominees[np.argmin(without)])
        return kept

    def _product_factors(self, moments: Moments, initial: Initial) -> Floats:
        stage, options = self.stage, self.options
        factors = np.where(stage.layout.is_blip, options.alpha, 1 - options.alpha)
        spread = np.sqrt(moments.squares / moments.weight - (moments.cross[0] / moments.weight) ** 2)
        if options.adaptive:
            pilot = np.abs(self._pilot(moments, initial))
            size = pilot / np.where(
                stage.layout.is_blip, np.maximum(pilot[stage.layout.source] * pilot[stage.layout.n_main], 1e-300), 1
            )
            # Adaptive factors are free of units, so the two blocks need no balancing.
            factors = np.divide(factors, size, out=np.full(len(size), np.inf), where=size > 0)
        elif options.standardize:  # as if y were standardised too: tau is per unit of y, and beta in units of it
            factors[stage.layout.is_blip] *= spread**2
        return np.where(self.free, 0.0, factors)
