"""A-learning of mean differences: G-estimation, and its selection by the Dantzig selector (Shi et al. 2018)."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...core.arrays import Flags, Floats
from ...core.errors import ConvergenceError
from ...data.basis import independent
from ...data.stage_design import StageDesign
from ...nuisance.propensity import softmax
from ...numerics.estimating_equations import Equations, cross
from ...numerics.glm import regress, scatter, sparse_regress
from ...numerics.kernel import Design, Glm, Grid
from ...numerics.sandwich import Influence
from ...numerics.solution import Solution
from ..linear import linear_equations
from ..step_results import Initial, LambdaPath, Nuisance, Refit, Selection
from ..steps import Steps, wide_note
from . import dantzig

if TYPE_CHECKING:
    from . import ALearningMethod

_BUDGETS = np.exp(np.linspace(-3.5, 2, 56))


@dataclass(frozen=True)
class PlugIn(Solution):
    """A solution whose baseline was fitted in the reference arm alone."""


class DifferenceSteps(Steps):
    def __init__(self, method: "ALearningMethod", decision: StageDesign, seed: int) -> None:
        super().__init__(decision, seed, method)
        self.method = method

    def initial(self, nuisance: Nuisance) -> Initial:
        decision, everything = self.decision, np.ones(self.decision.width, bool)
        weights = decision.outcome_weight * (1 - (self._propensity(nuisance) * decision.received).sum(axis=0))
        if not self.method.penalized:
            decision.require_narrow("Use fewer terms, or a penalty.")
        elif decision.wide:
            return Initial(Solution.penalized(np.zeros(decision.width)), None, weights, notes=(wide_note(decision),))
        blocks, instruments = decision.blocks(everything), self._instruments(nuisance, plug_in=False)
        origin = decision.y.mean()
        totals = np.concatenate(
            [(row * (decision.y - origin)) @ block for row, block in zip(instruments, blocks, strict=True)]
        )
        coef = _solve(cross(blocks, instruments[:, None] * decision.enters, blocks), totals)
        coef[0] += origin
        full = Solution(coef, everything, np.zeros(len(coef)))
        return Initial(full, full, weights)

    def path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        decision = self.decision
        if not self.method.penalized:
            return super().path(nuisance, initial)
        matrix, totals = self._blip_system(nuisance)
        free, most_terms = decision.free[decision.q :], max(decision.n // 4, 2)
        if self.method.paper:  # ITRSelect standardises with n - 1, and its budgets are in the outcome's units
            scale = np.where(decision.source[decision.q :] == 0, 1, np.sqrt(1 - 1 / decision.n))
            blips = dantzig.within_budgets(matrix * np.outer(scale, scale), totals * scale, _BUDGETS) * scale
            lambdas = 1 / _BUDGETS
        else:
            lambdas, blips = dantzig.path(matrix, totals, free, Grid(20, 0.01), most_terms)
        coefs = np.hstack([np.tile(self._baseline.coef, (len(blips), 1)), blips])
        return LambdaPath(lambdas, coefs, np.abs(totals - blips @ matrix.T).max(axis=1))

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        decision = self.decision
        if not self.method.penalized:
            return super().select(nuisance, initial, path)
        system, propensity = self._blip_system(nuisance), self._propensity(nuisance)
        supports = (path.coefs != 0) | decision.free
        supports[:, : decision.q] = self._baseline.support
        distinct, position = np.unique(supports, axis=0, return_inverse=True)
        criterion = np.array([self._criterion(system, propensity, support) for support in distinct])[position]
        index = int(criterion.argmin())
        return Selection(supports[index], index, criterion)

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> Refit:
        if selection.index is None:
            return super().refit(nuisance, initial, path, selection)
        if not self.method.refit:
            return self.rule(Solution.penalized(path.coefs[selection.index]))
        solution = self._plug_in(self._blip_system(nuisance), selection.support)
        return self.rule(replace(solution, exact=initial.full is not None and self._baseline.exact))

    def equations(self, nuisance: Nuisance, solution: Solution) -> tuple[Equations, Floats]:
        propensity, arms = self._propensity(nuisance)[1:], self.decision.arms
        in_logits = np.zeros((arms, arms - 1, self.decision.n))
        in_logits[1:] = (
            -self.decision.outcome_weight * propensity[:, None] * (np.eye(arms - 1)[:, :, None] - propensity)
        )
        instruments = self._instruments(nuisance, isinstance(solution, PlugIn))
        return linear_equations(self.decision, solution, instruments, in_logits)

    def influence(self, nuisance: Nuisance, solution: Solution) -> Influence:
        equations, hat = self.equations(nuisance, solution)
        return self.stack(equations, nuisance, solution, hat)

    def _propensity(self, nuisance: Nuisance) -> Floats:
        return softmax(self.treatment_model.logits(nuisance))

    def _instruments(self, nuisance: Nuisance, plug_in: bool) -> Floats:
        instruments = self.decision.received - self._propensity(nuisance)
        instruments[0] = self.decision.received[0] if plug_in else 1
        return instruments * self.decision.outcome_weight

    @cached_property
    def _baseline(self) -> Solution:
        decision = self.decision
        design, untreated = Design.plain(decision.basis.z), decision.received[0]
        glm = Glm(decision.family, design, decision.y, untreated * decision.outcome_weight)
        if untreated.sum() < 2 * decision.q:
            return Solution.penalized(sparse_regress(glm, np.arange(decision.q) == 0, 2.0, int(untreated.sum()) // 4))
        return regress(
            glm, decision.basis.contrast, independent(design.gram(untreated), np.ones(decision.q, bool), True)
        )

    def _blip_system(self, nuisance: Nuisance) -> tuple[Floats, Floats]:
        """The blip's equations as matrix @ psi = totals, given the baseline."""
        decision = self.decision
        x, instruments = decision.basis.z[:, : decision.m], self._instruments(nuisance, plug_in=True)[1:] / decision.n
        residual, blocks = decision.y - decision.basis.z @ self._baseline.coef, [x] * (decision.arms - 1)
        return cross(blocks, instruments[:, None] * decision.received[1:], blocks), (
            (instruments * residual) @ x
        ).ravel()

    def _plug_in(self, system: tuple[Floats, Floats], support: Flags) -> PlugIn:
        kept = support[self.decision.q :]
        blip = scatter(_solve(system[0][np.ix_(kept, kept)], system[1][kept]), kept)
        return PlugIn(np.concatenate([self._baseline.coef, blip]), support, np.zeros(len(support)))

    def _criterion(self, system: tuple[Floats, Floats], propensity: Floats, support: Flags) -> float:
        decision, weights = self.decision, self.decision.outcome_weight
        n = weights.sum() ** 2 / (weights @ weights) / decision.cohort.copies
        terms = int(support[decision.q :].sum())
        if self.method.paper and terms == 1 < decision.m:  # ITRSelect never returns a rule without a modifier
            return np.inf
        try:
            coef = self._plug_in(system, support).coef
        except ConvergenceError:
            return np.inf
        if self.method.concordance:
            a, e = decision.received[1], propensity[1]
            gain = (a - e) * (decision.y - decision.basis.z @ self._baseline.coef) / (e * (1 - e)) * weights
            penalty_per_df = np.log(max(decision.m - 1, 1)) * np.log10(n) * np.log(np.log10(n))
            return (terms - 1) * penalty_per_df - n * dantzig.concordance(
                decision.effects(coef)[1], gain, a / e * decision.weight
            )
        residual = (1 - (propensity * decision.received).sum(axis=0)) * (decision.y - decision.design.predict(coef))
        return n * np.log(max(np.average(residual**2, weights=weights), 1e-14 * decision.y.var())) + terms * np.log(
            n * decision.m
        )


def _solve(matrix: Floats, totals: Floats) -> Floats:
    if np.linalg.cond(matrix) > 1e13:
        raise ConvergenceError("The estimating equations have no unique solution. Use fewer terms.")
    return np.linalg.solve(matrix, totals)
