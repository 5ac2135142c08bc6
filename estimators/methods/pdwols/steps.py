"""pdWOLS's steps: balancing weights, and forward selection or a lasso with heredity."""

from functools import cached_property

import numpy as np

from ...core.arrays import Flags, Floats
from ...data.decision import StageDesign, require_narrow
from ...data.resampling import CV_FOLDS
from ...data.sample import PeriodNuisances
from ...nuisance.propensity import Nuisance, overlap_weights
from ...numerics.glm import Solution, scatter
from ...numerics.kernel import Glm, Grid, Moments, PenalizedPath, elastic_net_path
from ...numerics.kernel.loops import unaliased_columns
from ..forward import ForwardPath, forward_path, forward_selection, rule_with_thresholds
from ..linear import Coordinates, LeastSquaresSteps, PenaltySettings, linear_equations
from ..linear.steps import PAPER_CV_FOLDS
from ..step_results import FittedRule, Initial, LambdaPath, Selection
from ..tuning import adaptive_grid, heredity_factors
from .options import PDWOLSOptions
from .product_form import product_form_path
from .screening import screen

_PAPER_GRID = Grid(100, 1e-8)
_SMALLEST_DIVISOR = 1e-300


class PDWOLSSteps(LeastSquaresSteps[PDWOLSOptions]):
    """pdWOLS on one decision. The lasso's λ is chosen in `LeastSquaresSteps.select`."""

    def __init__(self, options: PDWOLSOptions, stage: StageDesign, seed: int) -> None:
        n_folds = PAPER_CV_FOLDS if options.paper else CV_FOLDS
        penalty = PenaltySettings(
            grid=_PAPER_GRID if options.paper else adaptive_grid(stage, size=50, ratio=1e-4),
            cv_folds=n_folds if options.cross_validates else None,
            refits=options.refits,
        )
        super().__init__(options, stage, seed, penalty)

    def weights_to_cohort(self, nuisances: PeriodNuisances) -> Floats | None:
        """Inverse-propensity weights count every patient alike, and need only those for sites."""
        return nuisances.cohort_weights if self.options.weights == "overlap" else nuisances.site_weights

    def path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        """The estimates as terms enter: one by one, or along the lasso's path."""
        stage = self.stage
        if self.options.selects_forward and initial.full is not None:
            return forward_path(stage, Glm(stage.family, stage.design, stage.y, initial.weights), initial.full)
        return super().path(nuisance, initial)

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        """The terms that were admitted, or those of the lasso's best λ."""
        if isinstance(path, ForwardPath):
            return forward_selection(self.stage, path)
        return super().select(nuisance, initial, path)

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> FittedRule:
        """The rule from the selected terms, with any steps and bends."""

        def solve_all(design: StageDesign) -> Solution:
            steps = PDWOLSSteps(self.options, design, self.seed)
            return steps.least_squares(initial.weights, np.ones(design.layout.width, bool))

        if isinstance(path, ForwardPath) and path.thresholds:
            return rule_with_thresholds(self, path, selection, solve_all)
        return super().refit(nuisance, initial, path, selection)

    @cached_property
    def free(self) -> Flags:
        """The intercepts and forced terms, and every main effect if those are not to be penalized."""
        if self.options.penalize_main_effects:
            return self.layout.free
        require_narrow(self.stage, "Set `penalize_main_effects: true`.", main_effects_only=True)
        return self.layout.free | ~self.layout.is_blip

    def weights(self, nuisance: Nuisance) -> tuple[Floats, Floats | None]:
        """Overlap or inverse-propensity weights, and their logarithms' derivatives in the logits."""
        received = self.stage.received
        if self.options.weights == "overlap":
            return overlap_weights(self.treatment_model.logits(nuisance), self.stage)
        propensity = self.treatment_model.propensity(nuisance)
        own_propensity = (propensity * received).sum(axis=0)
        return self.stage.in_open_arm / own_propensity, propensity - received

    @property
    def instruments(self) -> Floats:
        """Those that compare arms only in patients to whom both are open, as the weights balance no others."""
        return self.stage.instruments

    def least_squares(self, weights: Floats, support: Flags) -> Solution:
        """The root of the equations with those instruments. They are linear, so one Newton step reaches it."""
        fit = super().least_squares(weights, support)
        if not self.stage.has_closed_arms:
            return fit
        equations, _ = linear_equations(self.stage, fit, self.instruments * weights, None)
        return fit.at(fit.coef + scatter(np.linalg.solve(equations.jacobian(), equations.total()), fit.support))

    def coordinates(self, moments: Moments) -> Coordinates:
        """Standardised covariates, except in the paper's variant without `standardize`."""
        options = self.options
        if options.paper and not options.standardize:
            return Coordinates.raw(self.stage)
        centre_arms = options.centre_treatment and not options.paper
        return Coordinates.standardised(self.stage, moments, centre_arms=centre_arms)

    def solve_path(self, moments: Moments, lambdas: Floats | Grid, initial: Initial) -> PenalizedPath:
        """The adaptive lasso with heredity factors; in the paper's variant, the product form."""
        estimable = self.estimable(moments, initial)
        if self.options.paper:
            factors = self._product_factors(moments, initial, estimable)
        else:
            factors = heredity_factors(self.stage, self._pilot(moments, initial, estimable))
        factors[self.free] = 0
        factors[~estimable] = np.inf
        most_terms = self.most_terms(initial)
        if self.options.paper:
            return product_form_path(moments, factors, lambdas, n_main=self.layout.n_main, most_terms=most_terms)
        return elastic_net_path(moments, factors, lambdas, most_terms=most_terms)

    def _pilot(self, moments: Moments, initial: Initial, estimable: Flags) -> Floats:
        """The least-squares estimates that set adaptive factors; on wide data, after screening."""
        if initial.full is None:
            n_effective = self.effective_sample_size(initial.weights)
            offered = screen(self.layout, moments, self.free & estimable, n_effective)
        else:
            offered = np.ones(self.layout.width, bool)
        return moments.solve(unaliased_columns(moments.gram, offered & estimable, jointly=True))

    def _product_factors(self, moments: Moments, initial: Initial, estimable: Flags) -> Floats:
        """What multiplies λ for each main effect (beta) and interaction (tau) of the product form."""
        options = self.options
        is_blip = self.layout.is_blip
        factors = np.where(is_blip, options.alpha, 1 - options.alpha)
        if options.adaptive:
            # Adaptive factors are free of units, so the two blocks need no balancing.
            magnitude = self._product_magnitudes(self._pilot(moments, initial, estimable))
            excluded = np.full(len(magnitude), np.inf)
            factors = np.divide(factors, magnitude, out=excluded, where=magnitude > 0)
        elif options.standardize:
            # As if y were standardised too: tau is per unit of y, and beta in units of it.
            y_mean = moments.cross[0] / moments.weight
            y_sd = np.sqrt(moments.squares / moments.weight - y_mean**2)
            factors[is_blip] *= y_sd**2
        return factors

    def _product_magnitudes(self, pilot: Floats) -> Floats:
        """A pilot's |beta_j| for each main effect, and |tau_j| = |psi_j / (psi_0 beta_j)| for the rest."""
        layout = self.layout
        magnitude = np.abs(pilot)
        main_effect = magnitude[layout.source]
        blip_intercept = magnitude[layout.n_main]
        divisor = np.maximum(main_effect * blip_intercept, _SMALLEST_DIVISOR)
        return magnitude / np.where(layout.is_blip, divisor, 1)
