"""Penalized G-estimation's steps."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit

from ...core.arrays import Flags, Floats
from ...core.counts import Rows
from ...core.errors import ConvergenceError, DataError
from ...core.notes import Note
from ...data.information import require_narrow
from ...data.stage_design import StageDesign
from ...nuisance.propensity import Nuisance
from ...numerics.sandwich import UnitInfluence
from ...numerics.solution import Solution
from ..step_results import Initial, LambdaPath, Refit, Selection, StageFit
from ..steps import Steps
from ..tuning import as_path
from .equations import VisitEquations
from .options import PenalizedGOptions
from .published import PublishedAlgorithm
from .wald_path import wald_criterion, wald_path
from .weighting import INDEPENDENT, Weighting


@dataclass(frozen=True, kw_only=True)
class VisitSolution(Solution):
    """An unpenalized solution, with the working correlation and the system [M, b] that it solves."""

    correlation: Floats
    system: Floats
    influence: Floats | None = None  # by unit, where the path needed it already

    def at(self, coef: Floats) -> Self:
        return replace(self, coef=coef, influence=None)


class PenalizedGSteps(Steps[PenalizedGOptions]):
    """G-estimation on one row per visit, with modifiers selected by SCAD or MCP."""

    def __init__(self, options: PenalizedGOptions, stage: StageDesign, seed: int) -> None:
        super().__init__(options, stage, seed)
        self._penalized = self.layout.is_blip & ~self.layout.free
        self._equations: VisitEquations | None = None
        self._published: PublishedAlgorithm | None = None

    def initial(self, nuisance: Nuisance) -> Initial:
        """The model with every candidate: under independence, and then with the working correlation."""
        stage = self.stage
        options = self.options
        equations = self.equations(nuisance)
        require_narrow(stage, "Use fewer terms, or `baseline: linear`.")
        if equations.n_units <= self.layout.n_blip:
            raise DataError(
                Rows(equations.n_units, noun="patient"),
                f" (or clusters) are too few for {self.layout.n_blip - 1} candidates. Use fewer.",
            )
        independent = self._solve(
            nuisance, equations.system(INDEPENDENT), INDEPENDENT.correlation, np.ones(self.layout.width, bool)
        )
        correlation, system = self._with_working_correlation(nuisance, independent)
        full = self._solve(nuisance, system, correlation, independent.support)
        if options.penalized and not options.paper:
            full = replace(full, influence=self._unit_influence(nuisance, full))
        pilot = full
        if options.penalized and options.paper:  # the paper's path starts from the fit under independence
            pilot = Solution(independent.coef, independent.support, independent.ridge)
        overlap_weights = stage.outcome_weight * np.abs(stage.arm - equations.propensity)
        notes = ()
        if options.two_sided and options.correlation != "independence":
            notes = (Note("two_sided_weights"),)
        return Initial(pilot, full, overlap_weights, notes=notes)

    def path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        """The SCAD or MCP path: the paper's, or by default one with thresholds in standard errors."""
        options = self.options
        if not options.penalized:
            return super().path(nuisance, initial)
        if options.paper:
            return self.published(nuisance).path(initial)
        full = _full_model(initial)
        estimates, covariance = self._candidate_estimates(full)
        se = np.sqrt(covariance.diagonal())
        is_mcp = options.penalty == "mcp"
        solved = wald_path(full.system, self._penalized, estimates, se, size=options.n_penalties, is_mcp=is_mcp)
        solved.coefs[:, 0] += self.stage.y.mean()  # the system is of the centred outcome
        return as_path(solved)

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        """The penalty with the least Wald criterion or, in the paper's variant, the least of its own."""
        if not self.options.penalized:
            return super().select(nuisance, initial, path)
        if self.options.paper:
            criterion = path.losses
        else:
            n_candidates = max(self.layout.n_blip - 1, 1)
            penalty_per_df = np.log(self.equations(nuisance).n_units * n_candidates)
            estimates, covariance = self._candidate_estimates(_full_model(initial))
            criterion = wald_criterion(path.coefs[:, self._penalized], estimates, covariance, penalty_per_df)
        index = int(criterion.argmin())
        support = (path.coefs[index] != 0) | ~self._penalized
        return Selection(support, index, criterion)

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> Refit:
        """The selected terms, shrunken or refitted at the full model's correlation."""
        if selection.index is None:
            return super().refit(nuisance, initial, path, selection)
        if not self.options.refits:
            return self.rule(Solution.penalized(path.coefs[selection.index]))
        full = _full_model(initial)
        return self.rule(self._solve(nuisance, full.system, full.correlation, selection.support))

    def influence(self, nuisance: Nuisance, solution: Solution) -> UnitInfluence:
        """Each patient's or cluster's influence on the supported blip coefficients."""
        assert isinstance(solution, VisitSolution)
        if solution.influence is not None:
            return UnitInfluence(solution.influence)
        return UnitInfluence(self._unit_influence(nuisance, solution))

    def details(self, fit: StageFit) -> dict[str, float]:
        """The working correlation's parameters."""
        structure = self.options.correlation
        correlation = _full_model(fit.initial).correlation
        if structure != "unstructured":
            return {f"{structure} correlation": float(value) for value in correlation}
        n_visits = round((1 + np.sqrt(1 + 8 * len(correlation))) / 2)  # n visits make n (n - 1) / 2 pairs
        later, earlier = np.tril_indices(n_visits, -1)
        pairs = zip(earlier + 1, later + 1, correlation, strict=True)
        return {f"correlation of visits {j} and {k}": float(value) for j, k, value in pairs}

    def equations(self, nuisance: Nuisance) -> VisitEquations:
        """The estimating equations. They are made once, as every step is given the same nuisance models."""
        if self._equations is None:
            propensity = expit(self.treatment_model.logits(nuisance)[1])
            self._equations = VisitEquations(self.stage, propensity)
        return self._equations

    def published(self, nuisance: Nuisance) -> PublishedAlgorithm:
        """The paper's algorithm. It is made once, so that its sums over the rows are too."""
        if self._published is None:
            self._published = PublishedAlgorithm(self.options, self.equations(nuisance))
        return self._published

    def _with_working_correlation(self, nuisance: Nuisance, independent: VisitSolution) -> tuple[Floats, Floats]:
        """The correlation's parameters and the system that they weight, from the fit under independence."""
        options = self.options
        if options.paper:  # it iterates the correlation and the coefficients together
            fit = self.published(nuisance).fit(independent.coef, penalty=0.0)
            if fit is None:
                raise ConvergenceError(f"The {options.correlation} correlation did not converge. Choose a simpler one.")
            return fit.correlation, fit.system
        if options.correlation == "independence":
            return independent.correlation, independent.system
        equations = self.equations(nuisance)
        residuals = equations.residuals(independent.coef)
        correlation = equations.series.estimate_correlation(options.correlation, residuals)
        if options.fixed_correlation is not None:
            correlation[:] = options.fixed_correlation
        return correlation, equations.system(self._weighting(correlation))

    def _weighting(self, correlation: Floats) -> Weighting:
        return Weighting(self.options.correlation, correlation, self.options.two_sided)

    def _solve(self, nuisance: Nuisance, system: Floats, correlation: Floats, support: Flags) -> VisitSolution:
        coef = self.equations(nuisance).solve(system, support)
        return VisitSolution(coef, support, ridge=np.zeros(len(coef)), correlation=correlation, system=system)

    def _unit_influence(self, nuisance: Nuisance, solution: VisitSolution) -> Floats:
        treatment = None if nuisance.model is None else self.treatment_model.equations(nuisance.model)
        weighting = self._weighting(solution.correlation)
        equations = self.equations(nuisance)
        return equations.influence(weighting, solution.system, solution.coef, solution.support, treatment)

    def _candidate_estimates(self, full: VisitSolution) -> tuple[Floats, Floats]:
        """The full model's estimates of the penalized terms, and their covariance, corrected for leverage."""
        assert full.influence is not None
        _, corrected = full.influence
        influence = corrected[:, self._penalized[self.layout.n_main :]]
        return full.coef[self._penalized], influence.T @ influence


def _full_model(initial: Initial) -> VisitSolution:
    assert isinstance(initial.full, VisitSolution)
    return initial.full
