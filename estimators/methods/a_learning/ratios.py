"""A-learning of rate ratios (Robins et al. 1992) and odds ratios (Tchetgen Tchetgen et al. 2010).

The baseline (the treatment-free model) is plugged in from an ordinary regression, whose equations
are stacked with the blip's. So the stack has three linear predictors: the regression's baseline,
the regression's own blip, and the A-learning blip. There are always two arms.
"""

from functools import cached_property

import numpy as np
from scipy.special import expit

from ...core.arrays import Floats
from ...history.decision import require_narrow
from ...nuisance.propensity import TreatmentFit
from ...numerics.estimating_equations import Equations, predictors, solve
from ...numerics.families import POISSON
from ...numerics.glm import Solution, regress
from ...numerics.sandwich import Influence, leverage
from ..discrete import BlipEquation, DiscreteSteps, tilted_equation
from ..options import MethodOptions
from ..step_results import Initial
from ..steps import separation_notes

# The positions of the linear predictors in the stack.
_BASELINE = 0
_REGRESSION = slice(0, 2)  # the baseline, and the regression's blip
_BLIP = 2
_N_PREDICTORS = 3


class RatioSteps(DiscreteSteps[MethodOptions]):
    """A-learning of a count or binary outcome on one decision. It keeps every modifier."""

    def initial(self, nuisance: TreatmentFit) -> Initial:
        """The regression's baseline, with the blip that solves the A-learning equations."""
        decision = self.decision
        require_narrow(decision, "Use fewer terms, or the method pdr, which selects among them.")
        logit = self.treatment_model.logits(nuisance)[1]
        start = self._stacked(self._regression.coef)
        root = solve(lambda coef: self._equations(logit, coef), start)
        baseline = root.coef[: self.layout.n_main]
        blip = root.coef[self.layout.width :]
        solution = Solution(np.concatenate([baseline, blip]), self._regression.support, self._regression.ridge)
        weights = decision.outcome_weight * np.abs(decision.arm - expit(logit))
        return Initial(solution, solution, weights, notes=separation_notes(decision, solution))

    def influence(self, nuisance: TreatmentFit, solution: Solution) -> Influence:
        """Each row's influence on the blip, from the stacked equations and the treatment model's."""
        logit = self.treatment_model.logits(nuisance)[1]
        equations = self._equations(logit, self._stacked(solution.coef).coef)
        # The leverage is that in the blip's own equations, with the baseline held fixed.
        blip_jacobian = equations.jacobian_terms[_BLIP, _BLIP:]
        blip_ridge = solution.ridge[self.layout.n_main :]
        hat = leverage(equations.blocks[_BLIP:], blip_jacobian, np.ones_like(blip_jacobian), blip_ridge)
        return self.stack(equations, nuisance, solution, hat)

    @cached_property
    def _regression(self) -> Solution:
        """The ordinary regression, with no balancing weights, that gives the baseline."""
        return regress(self.glm(self.decision.outcome_weight), self.layout.contrast)

    @cached_property
    def _stacked_ridge(self) -> Floats:
        """The regression's ridge, whose blip part the A-learning blip has too."""
        ridge = self._regression.ridge
        return np.concatenate([ridge, ridge[self.layout.n_main :]])

    def _stacked(self, coef: Floats) -> Solution:
        """The regression's coefficients, followed by the blip of `coef`."""
        stacked = np.concatenate([self._regression.coef, coef[self.layout.n_main :]])
        return Solution(stacked, np.ones(len(stacked), bool), self._stacked_ridge)

    def _equations(self, logit: Floats, coef: Floats) -> Equations:
        """The stacked equations at stacked coefficients, given the treatment model's logit."""
        decision = self.decision
        family = decision.family
        treated = decision.received[1]
        main_columns, blip_columns = decision.blocks(self._regression.support)
        blocks = [main_columns, blip_columns, blip_columns]
        baseline, regression_blip, blip = predictors(blocks, coef)
        baseline += self.offset

        contributions = np.empty((_N_PREDICTORS, decision.n_rows))
        jacobian_terms = np.zeros((_N_PREDICTORS, _N_PREDICTORS, decision.n_rows))
        logit_derivatives = np.zeros((_N_PREDICTORS, 1, decision.n_rows))
        outcome_derivatives = np.empty((_N_PREDICTORS, decision.n_rows))

        in_mean = np.array([np.ones(decision.n_rows), treated])
        fitted = family.mean(baseline + treated * regression_blip)
        contributions[_REGRESSION] = in_mean * (self.y - fitted)
        jacobian_terms[_REGRESSION, _REGRESSION] = in_mean[:, None] * in_mean * family.variance(fitted)
        outcome_derivatives[_REGRESSION] = in_mean

        if family is POISSON:
            equation = _rate_ratio_equation(self.y, treated, logit, baseline, blip)
        else:
            equation = tilted_equation(family, self.y, treated, logit, baseline, blip, not decision.is_averaged)
        contributions[_BLIP] = equation.contribution
        jacobian_terms[_BLIP, _BASELINE] = equation.baseline_jacobian
        jacobian_terms[_BLIP, _BLIP] = equation.blip_jacobian
        logit_derivatives[_BLIP, 0] = equation.logit_derivative
        outcome_derivatives[_BLIP] = equation.outcome_derivative

        weight = decision.outcome_weight
        return Equations(
            blocks=blocks,
            contributions=weight * contributions,
            jacobian_terms=weight * jacobian_terms,
            ridge=self._stacked_ridge,
            logit_derivatives=weight * logit_derivatives,
            outcome_derivatives=weight * outcome_derivatives * self.time,
        )


def _rate_ratio_equation(y: Floats, treated: Floats, logit: Floats, baseline: Floats, blip: Floats) -> BlipEquation:
    """For counts: (treated - propensity) times the residual of the outcome with its blip removed."""
    propensity = expit(logit)
    instrument = treated - propensity
    inverse_rate_ratio = POISSON.mean(-treated * blip)
    untreated_y = y * inverse_rate_ratio
    untreated_mean = POISSON.mean(baseline)
    residual = untreated_y - untreated_mean
    return BlipEquation(
        contribution=instrument * residual,
        baseline_jacobian=instrument * untreated_mean,
        blip_jacobian=instrument * treated * untreated_y,
        logit_derivative=-propensity * (1 - propensity) * residual,
        outcome_derivative=instrument * inverse_rate_ratio,
    )
