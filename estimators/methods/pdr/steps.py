"""PDR's steps: balancing weights, an adaptive lasso with heredity, and an unpenalized refit."""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from ...core.arrays import Flags, Floats
from ...core.errors import ConvergenceError
from ...core.notes import Note
from ...data.information import is_wide, require_narrow
from ...data.stage_design import StageDesign
from ...nuisance.propensity import Nuisance, overlap_weights
from ...numerics.estimating_equations import solve
from ...numerics.families import BINOMIAL
from ...numerics.glm import regress, sparse_regress
from ...numerics.kernel import Glm, Grid, elastic_net_path
from ...numerics.kernel.path import PenalizedPath
from ...numerics.sandwich import Influence
from ...numerics.solution import Solution
from ..a_learning.ratios import RatioSteps
from ..discrete import DiscreteSteps
from ..step_results import Initial, LambdaPath, Refit, Selection
from ..steps import separation_notes, wide_note
from ..tuning import adaptive_grid, as_path, grid_end_notes, held_out_losses, heredity_factors, least_loss, split_rows
from .equations import WeightedEquations
from .options import PDROptions


class PDRSteps(DiscreteSteps[PDROptions]):
    def __init__(self, options: PDROptions, stage: StageDesign, seed: int) -> None:
        super().__init__(options, stage, seed, options.exposure)
        self.paper = options.paper

    def initial(self, nuisance: Nuisance) -> Initial:
        stage, options = self.stage, self.options
        logits = self.treatment_model.logits(nuisance)
        start = options.initial
        if not options.penalized or start in ("reweighted", "a_learning"):
            require_narrow(stage, "Use fewer terms, or leave `penalty` and `initial` at their defaults.")
        elif is_wide(stage):
            return self._penalized_start(logits, None, wide_note(stage))

        try:
            full = self._root(logits, np.ones(stage.layout.width, bool))
        except ConvergenceError:
            if not options.penalized:
                raise
            full = None
        notes = separation_notes(stage, full) if full else (Note("no_convergence"),)
        pilot = None if options.penalized and start in ("lasso", "ridge") else full
        if options.penalized and start == "a_learning":
            try:
                pilot = RatioSteps(options, stage, self.seed, options.exposure).initial(nuisance).pilot
            except ConvergenceError:
                notes += (Note("a_learning_failed"),)
        if pilot is None:
            return self._penalized_start(logits, full, *notes)
        if not full or self.paper or not options.penalized:
            return Initial(pilot, full, self._weights(logits, pilot), 1 / stage.n_rows, notes=notes)
        dispersion, weights = self._dispersion(nuisance, full)
        return Initial(pilot, full, weights if pilot is full else self._weights(logits, pilot), dispersion, notes=notes)

    def path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        if not self.options.penalized:
            return super().path(nuisance, initial)
        usual = Grid(100, 1e-4) if self.paper else adaptive_grid(self.stage, 100, 1e-3)
        grid = Grid(self.options.grid_size or usual.size, self.options.grid_ratio or usual.ratio)
        solved = self._solve_path(self.glm(initial.weights), initial.pilot, grid)
        return as_path(solved)

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        stage, tuning = self.stage, self.options.tuning
        if not self.options.penalized:
            return super().select(nuisance, initial, path)
        if tuning == "criterion":
            deviance = stage.family.deviance(path.losses, self.y, initial.weights)
            criterion = deviance / initial.dispersion + self._price() * np.count_nonzero(path.coefs, axis=1)
            index = int(criterion.argmin())
        else:
            losses = self._cross_validate(initial, path.lambdas)
            criterion, index = losses.mean(axis=0), least_loss(losses, tuning == "cv_1se")
        support = (path.coefs[index] != 0) | stage.layout.free
        return Selection(support, index, criterion, notes=grid_end_notes(path, index, stage))

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> Refit:
        stage = self.stage
        if selection.index is None:
            return super().refit(nuisance, initial, path, selection)
        shrunken = Solution.penalized(path.coefs[selection.index])
        if not self.options.refits:
            return self.rule(shrunken)
        # Keeping every main effect protects weak confounders, where the data can afford it.
        narrow = initial.full is not None or not is_wide(stage)
        support = stage.layout.with_main_effects(selection.support | (narrow & ~stage.layout.is_blip))
        try:
            solution = self._root(self.treatment_model.logits(nuisance), support)
        except ConvergenceError:
            return self.rule(shrunken, Note("refit_failed"))
        notes = () if initial.full and initial.full.ridge.any() else separation_notes(stage, solution)
        return self.rule(replace(solution, exact=narrow), *notes)

    def influence(self, nuisance: Nuisance, solution: Solution) -> Influence:
        system = self._system(self.treatment_model.logits(nuisance), solution)
        point = system.at(solution.coef[solution.support])
        return self.stack(point.equations, nuisance, solution, system.leverage(point))

    def bias(self, nuisance: Nuisance, solution: Solution) -> Floats | float:
        """Log odds ratios are biased away from zero. This is one step of Firth's (1993) correction, with weights."""
        if self.stage.family is not BINOMIAL:
            return 0.0
        system, design = self._system(self.treatment_model.logits(nuisance), solution), self.stage.design
        point, mean = system.at(solution.coef), expit(design.predict(solution.coef))
        information = design.gram(point.weights * point.variance) + np.diag(solution.ridge)
        return np.linalg.solve(information, design.totals(point.weights * system.leverage(point) * (mean - 0.5)))

    def _system(self, logits: Floats, model: Solution) -> WeightedEquations:
        return WeightedEquations(self.stage, self.time, logits, self.options.balanced, model)

    def _weights(self, logits: Floats, model: Solution) -> Floats:
        return self._system(logits, model).at(model.coef[model.support]).weights

    def _root(self, logits: Floats, support: Flags) -> Solution:
        weights = self.stage.outcome_weight * overlap_weights(logits, self.stage.received)[0]
        start = regress(self.glm(weights), self.stage.layout.contrast, support)
        system = self._system(logits, start)
        return solve(lambda coef: system.at(coef).equations, start)

    def _penalized_start(self, logits: Floats, full: Solution | None, *notes: Note) -> Initial:
        weights = self.stage.outcome_weight * overlap_weights(logits, self.stage.received)[0]
        pilot = Solution.penalized(self._penalized_pilot(self.glm(weights)))
        weights = self._weights(logits, replace(pilot, support=pilot.support | self.stage.layout.free))
        # One event is the unit of deviance, so that a rate's unit of time does not change the selection.
        return Initial(pilot, full, weights, self.y[self.y > 0].min() / self.stage.n_rows, notes=notes)

    def _penalized_pilot(self, glm: Glm) -> Floats:
        free = self.stage.layout.free
        if not (self.options.initial == "ridge" or (self.paper and self.options.initial != "lasso")):
            return sparse_regress(glm, free, 2.0, self.stage.n_rows // 8)

        def ridge_path(problem: Glm, grid: Grid | Floats) -> PenalizedPath:
            return elastic_net_path(problem, (~free).astype(float), grid, alpha=0, tolerance=1e-5)

        whole = ridge_path(glm, Grid(20, 1e-4))
        losses = held_out_losses(
            split_rows(glm, self.folds("ridge")), lambda part: ridge_path(part, whole.lambdas).coefs, len(whole.lambdas)
        )
        return whole.coefs[least_loss(losses)]

    def _dispersion(self, nuisance: Nuisance, full: Solution) -> tuple[float, Floats]:
        """How much noisier the blip is than its weighted likelihood says, in mean deviance; and the weights."""
        stage, cluster = self.stage, self.stage.sampling.cluster
        system = self._system(self.treatment_model.logits(nuisance), full)
        point = system.at(full.coef)
        information = stage.design.gram(point.weights * point.variance) + np.diag(full.ridge)
        plain = np.ix_(*[full.ridge[stage.layout.n_main :] == 0] * 2)
        nominal = np.linalg.inv(information / point.weights.sum())[stage.layout.n_main :, stage.layout.n_main :][plain]
        robust = self.stack(point.equations, nuisance, full, system.leverage(point)).covariance(cluster)[plain]
        return float(np.trace(np.linalg.solve(nominal, robust)) / len(nominal)), point.weights

    def _price(self) -> float:
        """The criterion's charge per coefficient (Fan and Tang 2013)."""
        stage = self.stage
        growth = np.log(np.log(stage.n_rows))
        if self.paper:
            return growth * np.log(max(stage.layout.n_main - 1, 2))
        return max(4.0, growth * np.log(max(np.count_nonzero(~stage.layout.free), 1)))

    def _solve_path(self, glm: Glm, pilot: Solution, grid: Grid | Floats) -> PenalizedPath:
        factors = heredity_factors(self.stage, pilot.coef)
        if self.paper:
            factors[~self.stage.layout.free] *= self._raw_column_sd(glm.weights)[~self.stage.layout.free]
        ridge = pilot.ridge / glm.weight
        if not pilot.exact:  # a penalized pilot does not show whether a forced term is separated
            ridge = regress(glm, self.stage.layout.contrast, self.stage.layout.free).ridge / glm.weight
        most_terms = None if pilot.exact else max(self.stage.n_rows // 4, int(self.stage.layout.free.sum()) + 1)
        # On many rows each check of a solution is a costly pass, and 1e-4 is still far below any standard error.
        tolerance = 1e-5 if self.stage.n_rows <= 10_000 else 1e-4
        return elastic_net_path(
            glm, factors, grid, ridge=ridge, start=pilot.coef, most_terms=most_terms, tolerance=tolerance
        )

    def _raw_column_sd(self, weights: Floats) -> Floats:
        """What glmnet's standardisation multiplies each factor by, given columns in their own units."""
        basis = self.stage.basis
        raw = basis.z * np.append(1, basis.sd) + np.append(0, basis.mean)
        return replace(self.stage.design, z=raw).sd(weights)

    def _cross_validate(self, initial: Initial, lambdas: Floats) -> Floats:
        def fit_path(training: Glm) -> Floats:
            # The pilot is refitted in each fold: held-out rows must not set the penalty factors.
            if initial.pilot.exact:
                pilot = regress(training, self.stage.layout.contrast)
            else:
                pilot = Solution.penalized(self._penalized_pilot(training))
            return self._solve_path(training, pilot, lambdas).coefs

        return held_out_losses(split_rows(self.glm(initial.weights), self.folds("tuning")), fit_path, len(lambdas))
