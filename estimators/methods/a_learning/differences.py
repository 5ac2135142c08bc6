"""A-learning of mean differences: G-estimation, and its selection by the Dantzig selector (Shi et al. 2018)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.arrays import Flags, Floats
from ...core.errors import ConvergenceError
from ...data.basis import unaliased_columns
from ...data.information import is_wide, require_narrow
from ...nuisance.propensity import Nuisance
from ...numerics.estimating_equations import Equations, block_products
from ...numerics.glm import regress, scatter, sparse_regress
from ...numerics.kernel import Design, Glm, Grid
from ...numerics.sandwich import Influence
from ...numerics.solution import Solution
from ..linear import linear_equations
from ..step_results import Initial, LambdaPath, Refit, Selection
from ..steps import Steps, wide_note
from . import dantzig
from .options import ALearningOptions

_BUDGETS = np.exp(np.linspace(-3.5, 2, 56))


@dataclass(frozen=True)
class PlugIn(Solution):
    """A solution whose baseline was fitted in the reference arm alone."""


class DifferenceSteps(Steps[ALearningOptions]):
    def initial(self, nuisance: Nuisance) -> Initial:
        stage, everything = self.stage, np.ones(self.stage.layout.width, bool)
        weights = stage.outcome_weight * (1 - (self._propensity(nuisance) * stage.received).sum(axis=0))
        if not self.options.penalized:
            require_narrow(stage, "Use fewer terms, or a penalty.")
        elif is_wide(stage):
            return Initial(Solution.penalized(np.zeros(stage.layout.width)), None, weights, notes=(wide_note(stage),))
        blocks, instruments = stage.blocks(everything), self._instruments(nuisance, plug_in=False)
        origin = stage.y.mean()
        totals = np.concatenate(
            [(row * (stage.y - origin)) @ block for row, block in zip(instruments, blocks, strict=True)]
        )
        coef = _solve(block_products(blocks, instruments[:, None] * stage.in_mean, blocks), totals)
        coef[0] += origin
        full = Solution(coef, everything, np.zeros(len(coef)))
        return Initial(full, full, weights)

    def path(self, nuisance: Nuisance, initial: Initial) -> LambdaPath:
        stage = self.stage
        if not self.options.penalized:
            return super().path(nuisance, initial)
        matrix, totals = self._blip_system(nuisance)
        free, most_terms = stage.layout.free[stage.layout.n_main :], max(stage.n_rows // 4, 2)
        if self.options.paper:  # ITRSelect standardises with n - 1, and its budgets are in the outcome's units
            scale = np.where(stage.layout.source[stage.layout.n_main :] == 0, 1, np.sqrt(1 - 1 / stage.n_rows))
            blips = dantzig.within_budgets(matrix * np.outer(scale, scale), totals * scale, _BUDGETS) * scale
            lambdas = 1 / _BUDGETS
        else:
            lambdas, blips = dantzig.path(matrix, totals, free, Grid(20, 0.01), most_terms)
        coefs = np.hstack([np.tile(self._baseline.coef, (len(blips), 1)), blips])
        return LambdaPath(lambdas, coefs, np.abs(totals - blips @ matrix.T).max(axis=1))

    def select(self, nuisance: Nuisance, initial: Initial, path: LambdaPath) -> Selection:
        stage = self.stage
        if not self.options.penalized:
            return super().select(nuisance, initial, path)
        system, propensity = self._blip_system(nuisance), self._propensity(nuisance)
        supports = (path.coefs != 0) | stage.layout.free
        supports[:, : stage.layout.n_main] = self._baseline.support
        distinct, position = np.unique(supports, axis=0, return_inverse=True)
        criterion = np.array([self._criterion(system, propensity, support) for support in distinct])[position]
        index = int(criterion.argmin())
        return Selection(supports[index], index, criterion)

    def refit(self, nuisance: Nuisance, initial: Initial, path: LambdaPath, selection: Selection) -> Refit:
        if selection.index is None:
            return super().refit(nuisance, initial, path, selection)
        if not self.options.refit:
            return self.rule(Solution.penalized(path.coefs[selection.index]))
        solution = self._plug_in(self._blip_system(nuisance), selection.support)
        return self.rule(replace(solution, exact=initial.full is not None and self._baseline.exact))

    def equations(self, nuisance: Nuisance, solution: Solution) -> tuple[Equations, Floats]:
        propensity, arms = self._propensity(nuisance)[1:], self.stage.n_arms
        in_logits = np.zeros((arms, arms - 1, self.stage.n_rows))
        in_logits[1:] = -self.stage.outcome_weight * propensity[:, None] * (np.eye(arms - 1)[:, :, None] - propensity)
        instruments = self._instruments(nuisance, isinstance(solution, PlugIn))
        return linear_equations(self.stage, solution, instruments, in_logits)

    def influence(self, nuisance: Nuisance, solution: Solution) -> Influence:
        equations, hat = self.equations(nuisance, solution)
        return self.stack(equations, nuisance, solution, hat)

    def _propensity(self, nuisance: Nuisance) -> Floats:
        return self.treatment_model.propensity(nuisance)

    def _instruments(self, nuisance: Nuisance, plug_in: bool) -> Floats:
        instruments = self.stage.received - self._propensity(nuisance)
        instruments[0] = self.stage.received[0] if plug_in else 1
        return instruments * self.stage.outcome_weight

    @cached_property
    def _baseline(self) -> Solution:
        stage = self.stage
        design, untreated = Design.plain(stage.basis.z), stage.received[0]
        glm = Glm(stage.family, design, stage.y, untreated * stage.outcome_weight)
        if untreated.sum() < 2 * stage.layout.n_main:
            return Solution.penalized(
                sparse_regress(glm, np.arange(stage.layout.n_main) == 0, 2.0, int(untreated.sum()) // 4)
            )
        return regress(
            glm,
            stage.basis.contrast,
            unaliased_columns(design.gram(untreated), np.ones(stage.layout.n_main, bool), True),
        )

    def _blip_system(self, nuisance: Nuisance) -> tuple[Floats, Floats]:
        """The blip's equations as matrix @ psi = totals, given the baseline."""
        stage = self.stage
        x, instruments = (
            stage.basis.z[:, : stage.layout.n_blip],
            self._instruments(nuisance, plug_in=True)[1:] / stage.n_rows,
        )
        residual, blocks = stage.y - stage.basis.z @ self._baseline.coef, [x] * (stage.n_arms - 1)
        return block_products(blocks, instruments[:, None] * stage.received[1:], blocks), (
            (instruments * residual) @ x
        ).ravel()

    def _plug_in(self, system: tuple[Floats, Floats], support: Flags) -> PlugIn:
        kept = support[self.stage.layout.n_main :]
        blip = scatter(_solve(system[0][np.ix_(kept, kept)], system[1][kept]), kept)
        return PlugIn(np.concatenate([self._baseline.coef, blip]), support, np.zeros(len(support)))

    def _criterion(self, system: tuple[Floats, Floats], propensity: Floats, support: Flags) -> float:
        stage, weights = self.stage, self.stage.outcome_weight
        n = weights.sum() ** 2 / (weights @ weights) / stage.sampling.n_imputations
        terms = int(support[stage.layout.n_main :].sum())
        if self.options.paper and terms == 1 < stage.layout.n_blip:  # ITRSelect never returns a rule without a modifier
            return np.inf
        try:
            coef = self._plug_in(system, support).coef
        except ConvergenceError:
            return np.inf
        if self.options.concordance:
            a, e = stage.received[1], propensity[1]
            gain = (a - e) * (stage.y - stage.basis.z @ self._baseline.coef) / (e * (1 - e)) * weights
            penalty_per_df = np.log(max(stage.layout.n_blip - 1, 1)) * np.log10(n) * np.log(np.log10(n))
            return (terms - 1) * penalty_per_df - n * dantzig.concordance(
                stage.effects(coef)[1], gain, a / e * stage.weight
            )
        residual = (1 - (propensity * stage.received).sum(axis=0)) * (stage.y - stage.design.predict(coef))
        return n * np.log(max(np.average(residual**2, weights=weights), 1e-14 * stage.y.var())) + terms * np.log(
            n * stage.layout.n_blip
        )


def _solve(matrix: Floats, totals: Floats) -> Floats:
    if np.linalg.cond(matrix) > 1e13:
        raise ConvergenceError("The estimating equations have no unique solution. Use fewer terms.")
    return np.linalg.solve(matrix, totals)
