"""A-learning of rate ratios (Robins et al. 1992) and odds ratios (Tchetgen Tchetgen et al. 2010)."""

from functools import cached_property

import numpy as np
from scipy.special import expit, log_expit

from ...core.arrays import Floats
from ...data.information import require_narrow
from ...nuisance.propensity import Nuisance
from ...numerics.estimating_equations import Equations, predictors, solve
from ...numerics.families import POISSON
from ...numerics.glm import regress
from ...numerics.sandwich import Influence, leverage
from ...numerics.solution import Solution
from ..discrete import DiscreteSteps
from ..options import MethodOptions
from ..step_results import Initial
from ..steps import separation_notes


class RatioSteps(DiscreteSteps[MethodOptions]):
    """The baseline is plugged in from an ordinary regression, whose equations are stacked with the blip's."""

    @cached_property
    def plug_in(self) -> Solution:
        return regress(self.glm(self.stage.outcome_weight), self.stage.layout.contrast)

    def initial(self, nuisance: Nuisance) -> Initial:
        stage = self.stage
        require_narrow(stage, "Use fewer terms, or the method pdr, which selects among them.")
        logit = self.treatment_model.logits(nuisance)[1]
        joint = solve(lambda coef: self._equations(logit, coef), self._joint(self.plug_in.coef))
        coef = np.concatenate([joint.coef[: stage.layout.n_main], joint.coef[stage.layout.width :]])
        solution = Solution(coef, self.plug_in.support, self.plug_in.ridge)
        weights = stage.outcome_weight * np.abs(stage.arm - expit(logit))
        return Initial(solution, solution, weights, notes=separation_notes(stage, solution))

    def influence(self, nuisance: Nuisance, solution: Solution) -> Influence:
        joint = self._joint(solution.coef)
        equations = self._equations(self.treatment_model.logits(nuisance)[1], joint.coef)
        own_slope, own_ridge = equations.jacobian_terms[2, 2:], solution.ridge[self.stage.layout.n_main :]
        hat = leverage(equations.blocks[2:], own_slope, np.ones_like(own_slope), own_ridge)
        return self.stack(equations, nuisance, solution, hat)

    def _joint(self, coef: Floats) -> Solution:
        """The regression's coefficients, followed by the blip's."""
        q, plug_in = self.stage.layout.n_main, self.plug_in
        joint = np.concatenate([plug_in.coef, coef[q:]])
        return Solution(joint, np.ones(len(joint), bool), np.concatenate([plug_in.ridge, plug_in.ridge[q:]]))

    def _equations(self, logit: Floats, coef: Floats) -> Equations:
        stage, y = self.stage, self.y
        family, a = stage.family, stage.received[1]
        z, x = stage.blocks(self.plug_in.support)
        baseline, plug_in_blip, blip = predictors([z, x, x], coef)
        baseline += self.offset
        scores, slopes = np.empty((3, stage.n_rows)), np.zeros((3, 3, stage.n_rows))
        logit_derivatives = np.zeros((3, 1, stage.n_rows))

        fitted, columns = family.mean(baseline + a * plug_in_blip), np.array([np.ones(stage.n_rows), a])
        scores[:2] = columns * (y - fitted)
        slopes[:2, :2] = columns[:, None] * columns * family.variance(fitted)

        untreated = family.mean(baseline)
        if family is POISSON:
            propensity, stripped = expit(logit), y * family.mean(-a * blip)
            residual = stripped - untreated
            slopes[2, 0], slopes[2, 2] = (a - propensity) * untreated, (a - propensity) * a * stripped
        else:
            treated = expit(baseline + blip)
            propensity = expit(logit + log_expit(baseline + blip) - log_expit(baseline))
            mean = np.where(a == 1, treated, untreated)
            residual = y - mean
            direct, through_chance = (a - propensity) * mean * (1 - mean), residual * propensity * (1 - propensity)
            slopes[2, 0] = direct + through_chance * (untreated - treated)
            slopes[2, 2] = direct * a + through_chance * (1 - treated)
        scores[2] = (a - propensity) * residual
        logit_derivatives[2, 0] = -propensity * (1 - propensity) * residual
        in_outcome = np.vstack([columns, (a - propensity) * (family.mean(-a * blip) if family is POISSON else 1)])
        ridge = self._joint(self.plug_in.coef).ridge
        w = stage.outcome_weight
        return Equations([z, x, x], w * scores, w * slopes, ridge, w * logit_derivatives, w * in_outcome * self.time)
