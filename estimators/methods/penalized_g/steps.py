"""Penalized G-estimation's steps."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit

from ...core.arrays import Flags, Floats
from ...core.errors import ConvergenceError, DataError
from ...core.notes import Note
from ...data.stage_design import StageDesign
from ...numerics.kernel import Moments
from ...numerics.sandwich import UnitInfluence
from ...numerics.solution import Solution
from ..step_results import Initial, LambdaPath, Nuisance, Refit, Selection
from ..steps import StageFit, Steps
from ..tuning import as_path
from .equations import INDEPENDENT, VisitEquations, Weighting
from .published import Blocks, Fitted, minorize
from .wald_path import wald_criterion, wald_path

if TYPE_CHECKING:
    from . import PenalizedGMethod


@dataclass(frozen=True)
class VisitSolution(Solution):
    """A solution with the correlation and the [M, b] that it solves."""

    alpha: Floats | None = None
    system: Floats | None = None
    influence: Floats | None = None  # by unit, where the path needed it already


class PenalizedGSteps(Steps):
    def __init__(self, method: "PenalizedGMethod", decision: StageDesign, seed: int) -> None:
        super().__init__(decision, seed, method)
        self.method, self.two_sided = method, method.paper or method.correlation == "unstructured"
        self._equations: VisitEquations | None = None
        self._stored: Blocks | None = None

    def equations(self, nuisance: Nuisance) -> VisitEquations:
        if self._equations is None:
            self._equations = VisitEquations(self.decision, expit(self.treatment_model.logits(nuisance)[1]))
        return self._equations

    def initial(self, nuisance: Nuisance) -> Initial:
        decision, method, equations = self.decision, self.method, self.equations(nuisance)
        decision.require_narrow("Use fewer terms, or `baseline: linear`.")
        if (units := len(equations.units) - 1) <= decision.m:
            raise DataError(f"{units} patients (or clusters) are too few for {decision.m - 1} candidates. Use fewer.")
        everything = np.ones(decision.width, bool)
        system = equations.system(INDEPENDENT)
        coef = equations.solve(system, everything)
        alpha = equations.series.estimate(method.correlation, equations.residuals(coef))
        if method.fixed_correlation is not None:
            alpha[:] = method.fixed_correlation
        start = Solution(coef, everything, np.zeros(len(coef)))
        if method.paper:
            fitted = self._minorize(nuisance, start, 0.0)
            if fitted is None:
                raise ConvergenceError(f"The {method.correlation} correlation did not converge. Choose a simpler one.")
            alpha, system = fitted.alpha, fitted.system
        elif method.correlation != "independence":
            system = equations.system(self._weighting(alpha))
        full = self._solve(nuisance, system, alpha, everything)
        if method.penalized and not method.paper:
            full = replace(full, influence=self._by_unit(nuisance, full))
        weights = decision.outcome_weight * np.abs(decision.arm - equations.propensity)
        notes = (_TWO_SIDED,) if self.two_sided and method.correlation != "independence" else ()
        return Initial(start if method.paper and method.penalized else full, full, weights, notes=notes)

    def path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        method, full = self.method, initial.full
        if not method.penalized:
            return super().path(nuisance, initial)
        if method.paper:
            return self._published_path(nuisance, initial)
        assert isinstance(full, VisitSolution) and full.system is not None
        estimates, matrix = self._candidates(full)
        size, mcp = method.grid_size or 100, method.penalty == "mcp"
        solved = wald_path(full.system, self._penalized, estimates, np.sqrt(matrix.diagonal()), size, mcp)
        solved.coefs[:, 0] += self.decision.y.mean()
        return as_path(solved)

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        decision, full = self.decision, initial.full
        if not self.method.penalized:
            return super().select(nuisance, initial, path)
        criterion = path.losses
        if not self.method.paper:
            assert isinstance(full, VisitSolution)
            penalty_per_df = np.log((len(self.equations(nuisance).units) - 1) * max(decision.m - 1, 1))
            criterion = wald_criterion(path.coefs[:, self._penalized], *self._candidates(full), penalty_per_df)
        index = int(criterion.argmin())
        return Selection((path.coefs[index] != 0) | ~self._penalized, index, criterion)

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> Refit:
        full = initial.full
        if selection.index is None:
            return super().refit(nuisance, initial, path, selection)
        if not self.method.refits:
            return self.rule(Solution.penalized(path.coefs[selection.index]))
        assert isinstance(full, VisitSolution) and full.system is not None and full.alpha is not None
        return self.rule(self._solve(nuisance, full.system, full.alpha, selection.support))

    def influence(self, nuisance: Nuisance, solution: Solution) -> UnitInfluence:
        known = solution.influence if isinstance(solution, VisitSolution) else None
        return UnitInfluence(self._by_unit(nuisance, solution) if known is None else known)

    def details(self, fit: StageFit) -> dict[str, float]:
        full = fit.initial.full
        assert isinstance(full, VisitSolution) and full.alpha is not None
        if self.method.correlation != "unstructured":
            return {f"{self.method.correlation} correlation": float(value) for value in full.alpha}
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
        return self.decision.is_blip & ~self.decision.free

    def _candidates(self, full: VisitSolution) -> tuple[Floats, Floats]:
        assert full.influence is not None
        rows = full.influence[1][:, self._penalized[self.decision.q :]]
        return full.coef[self._penalized], rows.T @ rows

    def _weighting(self, alpha: Floats) -> Weighting:
        return Weighting(self.method.correlation, alpha, self.two_sided)

    def _solve(self, nuisance: Nuisance, system: Floats, alpha: Floats, support: Flags) -> VisitSolution:
        coef = self.equations(nuisance).solve(system, support)
        return VisitSolution(coef, support, np.zeros(len(coef)), True, alpha, system)

    def _minorize(self, nuisance: Nuisance, start: Solution, penalty: float, most_steps: int = 100) -> Fitted | None:
        method, equations = self.method, self.equations(nuisance)
        self._stored = self._stored or Blocks.of(equations.series, method.correlation, *equations.matrices())
        coef, sd, mcp = start.coef.copy(), self._penalized_sd * (penalty > 0), method.penalty == "mcp"
        coef[0] -= equations.origin
        fitted = minorize(self._stored, coef, penalty, sd, mcp, method.fixed_correlation, most_steps)
        if fitted:
            fitted.coef[0] += equations.origin
        return fitted

    @cached_property
    def _penalized_sd(self) -> Floats:
        return np.append(0, self.decision.basis.sd)[self.decision.source] * self._penalized

    def _published_path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        size = self.method.grid_size or 100
        lambdas = np.arange(size, 0, -1) / size
        fits = {penalty: fit for penalty in lambdas if (fit := self._minorize(nuisance, initial.pilot, penalty))}
        if not fits:
            raise ConvergenceError("The paper's algorithm converged at no penalty. Use the default variant.")
        message = (
            f"The paper's algorithm did not converge at {size - len(fits)} of {size} penalties, which were skipped."
        )
        notes = (Note("path_incomplete", message),) if len(fits) < size else ()
        coefs = np.array([fit.coef for fit in fits.values()])
        return LambdaPath(np.array(list(fits)), coefs, self.dric(nuisance, initial, list(fits.values())), notes=notes)

    def dric(self, nuisance: Nuisance, initial: Initial, fits: list[Fitted]) -> Floats:
        """The paper's doubly robust information criterion."""
        decision, origin = self.decision, self.decision.y.mean()
        coefs = np.array([fit.coef for fit in fits]) - origin * (np.arange(decision.width) == 0)
        loss = 2 * Moments.of(decision.design, decision.y - origin, initial.weights).losses(coefs)
        penalty_per_df = (
            np.log(np.log(decision.n)) * np.log(decision.m) / decision.n * (3 if self.method.dric == "tripled" else 1)
        )
        if self.method.dric == "package":
            patients = len(self.equations(nuisance).series.sizes)
            penalty_per_df = np.log(np.log(patients)) * np.log(2 * decision.m) / patients
        return np.log(loss * initial.weights.sum() / decision.weight.sum()) + penalty_per_df * np.array(
            [f.degrees for f in fits]
        )


_TWO_SIDED = Note(
    "two_sided_weights",
    "These weights pair each treatment with later visits' residuals, so effects are biased if treatment or outcome "
    "moves later covariates. The default variant with an exchangeable or AR(1) correlation is free of that.",
)
