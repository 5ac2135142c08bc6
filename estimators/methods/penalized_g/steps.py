"""Penalized G-estimation's steps, whatever the outcome: the full model, the Wald path, the selection and the refit."""

from abc import abstractmethod
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from ...core.arrays import Floats
from ...core.errors import ConvergenceError, DataError, Rows
from ...core.notes import Note
from ...data.decision import StageDesign, require_narrow
from ...nuisance.propensity import Nuisance
from ...numerics.estimating_equations import Equations
from ...numerics.glm import Solution
from ...numerics.sandwich import UnitInfluence
from ..penalized import PenalizedSteps
from ..step_results import FittedRule, Initial, LambdaPath, Selection, StageFit
from ..tuning import as_path
from .equations import VisitEquations, VisitSolution
from .options import PenalizedGOptions
from .wald_path import wald_criterion, wald_path
from .weighting import INDEPENDENT, Weighting

EquationsT = TypeVar("EquationsT", bound=VisitEquations)


class PenalizedGSteps(PenalizedSteps[PenalizedGOptions], Generic[EquationsT]):
    """G-estimation on one row per visit, with modifiers selected by SCAD or MCP."""

    def __init__(self, options: PenalizedGOptions, stage: StageDesign, seed: int) -> None:
        super().__init__(options, stage, seed)
        self._penalized = self.layout.is_blip & ~self.layout.free
        self._equations: EquationsT | None = None

    # The steps, in order

    def initial(self, nuisance: Nuisance) -> Initial:
        """The model with every candidate: under independence, and then with the working correlation."""
        require_narrow(self.stage, "Use fewer terms, or `baseline: linear`.")
        equations = self.equations(nuisance)
        if equations.n_units <= self.layout.n_blip:
            raise DataError(
                Rows(equations.n_units, noun="patient"),
                f" (or clusters) are too few for {self.layout.n_blip - 1} candidates. Use fewer.",
            )
        independent = equations.solve(INDEPENDENT)
        full = self._with_working_correlation(nuisance, independent)
        pilot = independent  # the paper's path starts from it
        if not (self.options.penalized and self.options.paper):
            influence = self.influence(nuisance, full) if self.options.penalized else None
            pilot = full = replace(full, influence=influence)
        return Initial(pilot, full, equations.overlap_weights(full.coef), notes=self._notes(nuisance, full))

    def path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        """The SCAD or MCP path on the full model's system, with thresholds in standard errors."""
        options = self.options
        full = full_model(initial)
        estimates, covariance = self._candidate_estimates(nuisance, full)
        se = np.sqrt(covariance.diagonal())
        is_mcp = options.penalty == "mcp"
        solved = wald_path(full.system, self._penalized, estimates, se, is_mcp=is_mcp)
        solved.coefs[:, 0] += self.equations(nuisance).origin
        return as_path(solved)

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        """The penalty with the least Wald criterion or, in the paper's variant, the least of its own."""
        if self.options.paper:
            criterion = path.losses
        else:
            n_candidates = max(self.layout.n_blip - 1, 1)
            penalty_per_df = np.log(self.equations(nuisance).n_units * n_candidates)
            estimates, covariance = self._candidate_estimates(nuisance, full_model(initial))
            criterion = wald_criterion(path.coefs[:, self._penalized], estimates, covariance, penalty_per_df)
        index = int(criterion.argmin())
        support = (path.coefs[index] != 0) | ~self._penalized
        return Selection(support, index, criterion)

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> FittedRule:
        """The selected terms, shrunken or refitted at the full model's correlation."""
        shrunken = Solution.penalized(path.coefs[selection.index])
        if not self.options.refits:
            return self.rule(shrunken)
        full = full_model(initial)
        try:
            solution = self.equations(nuisance).restrict(self._weighting(full.correlation), full, selection.support)
        except ConvergenceError:
            return self.rule(shrunken, Note("refit_failed"))
        return self.rule(solution)

    # For standard errors and the report

    def influence(self, nuisance: Nuisance, solution: Solution) -> UnitInfluence:
        """Each patient's or cluster's influence on the supported blip coefficients."""
        assert isinstance(solution, VisitSolution)
        if solution.influence is not None:
            return solution.influence
        weighting = self._weighting(solution.correlation)
        return self.equations(nuisance).influence(weighting, solution, self._treatment_equations(nuisance))

    def details(self, fit: StageFit) -> dict[str, float]:
        """The working correlation's parameters."""
        structure = self.options.correlation
        correlation = full_model(fit).correlation
        if structure != "unstructured":
            return {f"{structure} correlation": float(value) for value in correlation}
        n_visits = round((1 + np.sqrt(1 + 8 * len(correlation))) / 2)  # n visits make n (n - 1) / 2 pairs
        later, earlier = np.tril_indices(n_visits, -1)
        pairs = zip(earlier + 1, later + 1, correlation, strict=True)
        return {f"correlation of visits {j} and {k}": float(value) for j, k, value in pairs}

    def equations(self, nuisance: Nuisance) -> EquationsT:
        """The estimating equations. They are made once, as every step is given the same nuisance models."""
        if self._equations is None:
            self._equations = self._make_equations(nuisance)
        return self._equations

    # What depends on the outcome's type

    @abstractmethod
    def _make_equations(self, nuisance: Nuisance) -> EquationsT: ...

    @abstractmethod
    def _weighting(self, correlation: Floats) -> Weighting:
        """The weights that go with these values of the working correlation."""

    @abstractmethod
    def _treatment_equations(self, nuisance: Nuisance) -> list[Equations | None]:
        """The equations of each model of the treatment, in the order of `VisitTerms.per_logit`."""

    @abstractmethod
    def _notes(self, nuisance: Nuisance, full: VisitSolution) -> tuple[Note, ...]:
        """The warnings about the model with every candidate."""

    def _with_working_correlation(self, nuisance: Nuisance, independent: VisitSolution) -> VisitSolution:
        """The model with every candidate, at the correlation of the residuals under independence."""
        if self.options.correlation == "independence":
            return independent
        return self.equations(nuisance).solve(self._estimated_weighting(nuisance, independent))

    def _candidate_estimates(self, nuisance: Nuisance, full: VisitSolution) -> tuple[Floats, Floats]:
        """The full model's estimates of the penalized terms, and their covariance, corrected for leverage."""
        penalized = self._penalized[self.layout.n_main :]
        return full.coef[self._penalized], self.influence(nuisance, full).covariance(None)[np.ix_(penalized, penalized)]

    def _estimated_weighting(self, nuisance: Nuisance, independent: VisitSolution) -> Weighting:
        equations = self.equations(nuisance)
        residuals = equations.residuals(independent.coef)
        correlation = equations.series.estimate_correlation(self.options.correlation, residuals)
        if self.options.fixed_correlation is not None:
            correlation[:] = self.options.fixed_correlation
        weighting = self._weighting(correlation)
        if not np.isfinite(weighting.apply(residuals[:, None], equations.series)).all():
            raise DataError("The unstructured correlation is not positive definite. Use `correlation: exchangeable`.")
        return weighting


def full_model(fit: Initial | StageFit) -> VisitSolution:
    """The model with every candidate, which this method always has."""
    assert isinstance(fit.full, VisitSolution)
    return fit.full
