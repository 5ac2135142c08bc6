"""Penalized G-estimation's steps."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from ...core.arrays import Flags, Floats
from ...core.counts import Rows
from ...core.errors import ConvergenceError, DataError
from ...core.notes import Note
from ...data.information import require_narrow
from ...data.stage_design import StageDesign
from ...nuisance.propensity import Nuisance
from ...numerics.kernel import Moments
from ...numerics.sandwich import UnitInfluence
from ...numerics.solution import Solution
from ..step_results import Initial, LambdaPath, Refit, Selection, StageFit
from ..steps import Steps
from ..tuning import as_path
from .equations import INDEPENDENT, VisitEquations, Weighting
from .options import PenalizedGOptions
from .published import Blocks, Fitted, minorize
from .wald_path import wald_criterion, wald_path


@dataclass(frozen=True)
class VisitSolution(Solution):
    """A solution with the correlation and the [M, b] that it solves."""

    alpha: Floats | None = None
    system: Floats | None = None
    influence: Floats | None = None  # by unit, where the path needed it already


class PenalizedGSteps(Steps[PenalizedGOptions]):
    def __init__(self, options: PenalizedGOptions, stage: StageDesign, seed: int) -> None:
        super().__init__(options, stage, seed)
        self.two_sided = options.paper or options.correlation == "unstructured"
        self._equations: VisitEquations | None = None
        self._stored: Blocks | None = None

    def equations(self, nuisance: Nuisance) -> VisitEquations:
        if self._equations is None:
            self._equations = VisitEquations(self.stage, expit(self.treatment_model.logits(nuisance)[1]))
        return self._equations

    def initial(self, nuisance: Nuisance) -> Initial:
        stage, options, equations = self.stage, self.options, self.equations(nuisance)
        require_narrow(stage, "Use fewer terms, or `baseline: linear`.")
        if (units := len(equations.units) - 1) <= stage.layout.n_blip:
            raise DataError(
                Rows(units, noun="patient"),
                f" (or clusters) are too few for {stage.layout.n_blip - 1} candidates. Use fewer.",
            )
        everything = np.ones(stage.layout.width, bool)
        system = equations.system(INDEPENDENT)
        coef = equations.solve(system, everything)
        alpha = equations.series.estimate(options.correlation, equations.residuals(coef))
        if options.fixed_correlation is not None:
            alpha[:] = options.fixed_correlation
        start = Solution(coef, everything, np.zeros(len(coef)))
        if options.paper:
            fitted = self._minorize(nuisance, start, 0.0)
            if fitted is None:
                raise ConvergenceError(f"The {options.correlation} correlation did not converge. Choose a simpler one.")
            alpha, system = fitted.alpha, fitted.system
        elif options.correlation != "independence":
            system = equations.system(self._weighting(alpha))
        full = self._solve(nuisance, system, alpha, everything)
        if options.penalized and not options.paper:
            full = replace(full, influence=self._by_unit(nuisance, full))
        weights = stage.outcome_weight * np.abs(stage.arm - equations.propensity)
        notes = (Note("two_sided_weights"),) if self.two_sided and options.correlation != "independence" else ()
        return Initial(start if options.paper and options.penalized else full, full, weights, notes=notes)

    def path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        options, full = self.options, initial.full
        if not options.penalized:
            return super().path(nuisance, initial)
        if options.paper:
            return self._published_path(nuisance, initial)
        assert isinstance(full, VisitSolution) and full.system is not None
        estimates, matrix = self._candidates(full)
        size, mcp = options.grid_size or 100, options.penalty == "mcp"
        solved = wald_path(full.system, self._penalized, estimates, np.sqrt(matrix.diagonal()), size, mcp)
        solved.coefs[:, 0] += self.stage.y.mean()
        return as_path(solved)

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        stage, full = self.stage, initial.full
        if not self.options.penalized:
            return super().select(nuisance, initial, path)
        criterion = path.losses
        if not self.options.paper:
            assert isinstance(full, VisitSolution)
            penalty_per_df = np.log((len(self.equations(nuisance).units) - 1) * max(stage.layout.n_blip - 1, 1))
            criterion = wald_criterion(path.coefs[:, self._penalized], *self._candidates(full), penalty_per_df)
        index = int(criterion.argmin())
        return Selection((path.coefs[index] != 0) | ~self._penalized, index, criterion)

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> Refit:
        full = initial.full
        if selection.index is None:
            return super().refit(nuisance, initial, path, selection)
        if not self.options.refits:
            return self.rule(Solution.penalized(path.coefs[selection.index]))
        assert isinstance(full, VisitSolution) and full.system is not None and full.alpha is not None
        return self.rule(self._solve(nuisance, full.system, full.alpha, selection.support))

    def influence(self, nuisance: Nuisance, solution: Solution) -> UnitInfluence:
        known = solution.influence if isinstance(solution, VisitSolution) else None
        return UnitInfluence(self._by_unit(nuisance, solution) if known is None else known)

    def details(self, fit: StageFit) -> dict[str, float]:
        full = fit.initial.full
        assert isinstance(full, VisitSolution) and full.alpha is not None
        if self.options.correlation != "unstructured":
            return {f"{self.options.correlation} correlation": float(value) for value in full.alpha}
        later, earlier = np.tril_indices(round((1 + np.sqrt(1 + 8 * len(full.alpha))) / 2), -1)
        pairs = zip(earlier + 1, later + 1, full.alpha, strict=True)
        return {f"correlation of visits {j} and {k}": float(value) for j, k, value in pairs}

    def _by_unit(self, nuisance: Nuisance, solution: Solution) -> Floats:
        assert isinstance(solution, VisitSolution) and solution.system is not None and solution.alpha is not None
        treatment = nuisance.model and self.treatment_model.equations(nuisance.model)
        weighting = self._weighting(solution.alpha)
        return self.equations(nuisance).influence(
            weighting, solution.system, solution.coef, solution.support, treatment
        )

    @property
    def _penalized(self) -> Flags:
        return self.stage.layout.is_blip & ~self.stage.layout.free

    def _candidates(self, full: VisitSolution) -> tuple[Floats, Floats]:
        assert full.influence is not None
        rows = full.influence[1][:, self._penalized[self.stage.layout.n_main :]]
        return full.coef[self._penalized], rows.T @ rows

    def _weighting(self, alpha: Floats) -> Weighting:
        return Weighting(self.options.correlation, alpha, self.two_sided)

    def _solve(self, nuisance: Nuisance, system: Floats, alpha: Floats, support: Flags) -> VisitSolution:
        coef = self.equations(nuisance).solve(system, support)
        return VisitSolution(coef, support, np.zeros(len(coef)), True, alpha, system)

    def _minorize(self, nuisance: Nuisance, start: Solution, penalty: float, most_steps: int = 100) -> Fitted | None:
        options, equations = self.options, self.equations(nuisance)
        self._stored = self._stored or Blocks.of(equations.series, options.correlation, *equations.matrices())
        coef, sd, mcp = start.coef.copy(), self._penalized_sd * (penalty > 0), options.penalty == "mcp"
        coef[0] -= equations.origin
        fitted = minorize(self._stored, coef, penalty, sd, mcp, options.fixed_correlation, most_steps)
        if fitted:
            fitted.coef[0] += equations.origin
        return fitted

    @cached_property
    def _penalized_sd(self) -> Floats:
        return np.append(0, self.stage.basis.sd)[self.stage.layout.source] * self._penalized

    def _published_path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        size = self.options.grid_size or 100
        lambdas = np.arange(size, 0, -1) / size
        fits = {penalty: fit for penalty in lambdas if (fit := self._minorize(nuisance, initial.pilot, penalty))}
        if not fits:
            raise ConvergenceError("The paper's algorithm converged at no penalty. Use the default variant.")
        notes = (
            (Note("path_incomplete", cause="skipped", failed=size - len(fits), penalties=size),)
            if len(fits) < size
            else ()
        )
        coefs = np.array([fit.coef for fit in fits.values()])
        return LambdaPath(np.array(list(fits)), coefs, self.dric(nuisance, initial, list(fits.values())), notes=notes)

    def dric(self, nuisance: Nuisance, initial: Initial, fits: list[Fitted]) -> Floats:
        """The paper's doubly robust information criterion."""
        stage, origin = self.stage, self.stage.y.mean()
        coefs = np.array([fit.coef for fit in fits]) - origin * (np.arange(stage.layout.width) == 0)
        loss = 2 * Moments.of(stage.design, stage.y - origin, initial.weights).losses(coefs)
        penalty_per_df = (
            np.log(np.log(stage.n_rows))
            * np.log(stage.layout.n_blip)
            / stage.n_rows
            * (3 if self.options.dric == "tripled" else 1)
        )
        if self.options.dric == "package":
            patients = len(self.equations(nuisance).series.sizes)
            penalty_per_df = np.log(np.log(patients)) * np.log(2 * stage.layout.n_blip) / patients
        return np.log(loss * initial.weights.sum() / stage.weight.sum()) + penalty_per_df * np.array(
            [f.degrees for f in fits]
        )
