"""The equations of rate ratios (Robins et al. 1992) and odds ratios (Tchetgen Tchetgen et al. 2010) over visits.

Past-only weights take from each visit's residual its prediction from the earlier ones. The two parts need different
instruments in the blip's equations:

- The visit's own residual meets the treatment less a *tilted* propensity. That makes it doubly robust.
- The earlier residuals meet the treatment less the propensity *itself*. They are settled before the treatment is,
  and only the propensity centres it. With the tilted one, a patient's frailty would leak into the effect.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.arrays import Flags, Floats
from ...data.decision import StageDesign
from ...numerics.estimating_equations import solve
from ...numerics.families import POISSON
from ...numerics.glm import Solution, scatter
from ..discrete import BlipEquation, tilted_equation
from .equations import Factors, VisitEquations, VisitSolution, VisitTerms
from .variance import WorkingVariance
from .weighting import Weighting


class RatioEquations(VisitEquations):
    """The equations of a count or a binary outcome. Its own arrays are of the sorted rows."""

    lines_per_visit = 2  # the main effects' and the blip's, as their derivatives differ by more than an instrument

    def __init__(self, stage: StageDesign, propensity: Floats, logit: Floats, time: Floats, pilot: Solution) -> None:
        """`logit` is the treatment model's. `time` weights the rates, as an offset would.

        `pilot` is the ordinary regression. It starts the solver, and fixes the working variance and any ridge.
        """
        super().__init__(stage, propensity)
        order = self.order
        self.pilot = pilot
        self.variance = WorkingVariance.of(stage, pilot.coef, propensity)
        self.surprise = (stage.arm - propensity)[order]
        self._z = stage.basis.z[order]
        self._y = stage.y[order]
        self._treated = stage.received[1][order]
        self._time = time[order]
        self._logit = logit[order]
        self._propensity = propensity[order]
        # The IPCW zeroes a missing outcome's residual, for its own visit and for the later ones.
        residual_weight = stage.ipcw * time
        self._own_weight = (stage.weight * residual_weight * self.variance.weight)[order]
        self._to_standard = (residual_weight / self.variance.sd)[order]
        self._earlier_weight = (stage.weight * self.variance.weight * self.variance.sd_before_treatment)[order]

    def solve(self, weighting: Weighting) -> VisitSolution:
        return self._root(weighting, self.pilot)

    def restrict(self, weighting: Weighting, full: VisitSolution, support: Flags) -> VisitSolution:
        if support.all():
            return full
        return self._root(weighting, Solution(full.coef * support, support, full.ridge * support))

    def residuals(self, coef: Floats) -> Floats:
        return self._to_standard * (self._y - self.stage.family.mean(self.stage.design.predict(coef))[self.order])

    def from_earlier(self, weighting: Weighting, coef: Floats) -> Floats:
        """What the patient's earlier residuals add to each sorted row's part in the main effects' equations."""
        return self._earlier_weight * weighting.from_earlier(self.residuals(coef)[:, None], self.series)[:, 0]

    def scores(self, weighting: Weighting, coef: Floats) -> VisitTerms:
        """The models of the treatment are the one that is tilted, and then the propensity."""
        mean, equation = self._at(coef)
        own_weight = self._own_weight * weighting.precision(self.series)
        earlier = self.from_earlier(weighting, coef)
        return VisitTerms(
            main=own_weight * (self._y - mean) + earlier,
            blip=own_weight * equation.contribution + self.surprise * earlier,
            per_logit=(-own_weight * equation.logit_derivative, self._propensity * (1 - self._propensity) * earlier),
        )

    def factors(self, weighting: Weighting, coef: Floats, rows: slice) -> Factors:
        layout, series = self.stage.layout, self._series_of(rows)
        z = self._z[rows]
        h = z[:, : layout.n_blip]
        mean, equation = self._at(coef, rows)
        mean_gradient = np.hstack([z, h * self._treated[rows, None]]) * self.stage.family.variance(mean)[:, None]
        own_weight = (self._own_weight[rows] * weighting.precision(series))[:, None]
        earlier = weighting.from_earlier(self._to_standard[rows, None] * mean_gradient, series)
        earlier *= self._earlier_weight[rows, None]
        own_blip = np.hstack([z * equation.baseline_jacobian[:, None], h * equation.blip_jacobian[:, None]])

        instruments, regressors = np.zeros((2, 2 * len(z), layout.width))
        instruments[0::2, : layout.n_main] = z
        regressors[0::2] = own_weight * mean_gradient + earlier
        instruments[1::2, layout.n_main :] = h
        regressors[1::2] = own_weight * own_blip + self.surprise[rows, None] * earlier
        return Factors(instruments, regressors)

    def jacobian(self, weighting: Weighting, solution: VisitSolution) -> Floats:
        return self.product(weighting, solution.coef) + np.diag(solution.ridge)

    def overlap_weights(self, coef: Floats) -> Floats:
        tilted = self.unsorted(np.abs(self._at(coef)[1].outcome_derivative))
        return self.stage.outcome_weight * self.variance.weight * tilted

    def ridge_variance(self, ridge: Floats) -> Floats:
        """What a weak ridge adds to the variance of each equation, if it is read as a prior."""
        weights = self.stage.outcome_weight
        counts = self._y * self._time
        one_event = counts[counts > 0].min() if self.stage.family is POISSON else 1.0
        return ridge * weights[weights > 0].mean() * one_event

    def _at(self, coef: Floats, rows: slice = slice(None)) -> tuple[Floats, BlipEquation]:
        """Some sorted rows' means, and the part of the blip's equations that has their own residuals."""
        stage, layout = self.stage, self.stage.layout
        z = self._z[rows]
        baseline, blip = z @ coef[: layout.n_main], z[:, : layout.n_blip] @ coef[layout.n_main :]
        treated = self._treated[rows]
        y, logit = self._y[rows], self._logit[rows]
        equation = tilted_equation(stage.family, y, treated, logit, baseline, blip, not stage.is_averaged)
        return stage.family.mean(baseline + treated * blip), equation

    def _root(self, weighting: Weighting, start: Solution) -> VisitSolution:
        """The root on the start's support, with the system that is the equations' tangent there."""

        def at(supported: Floats) -> _Evaluation:
            return _Evaluation(self, weighting, replace(start, coef=scatter(supported, start.support)))

        root = solve(at, start)
        jacobian = self.product(weighting, root.coef) + np.diag(root.ridge)
        system = np.column_stack([jacobian, jacobian @ root.coef])
        return VisitSolution(root.coef, root.support, root.ridge, correlation=weighting.correlation, system=system)


@dataclass(frozen=True)
class _Evaluation:
    """A model's supported equations at its coefficients, as the Newton solver takes them."""

    equations: RatioEquations
    weighting: Weighting
    model: Solution

    @property
    def ridge(self) -> Floats:
        return self.model.ridge[self.model.support]

    def total(self) -> Floats:
        return self._total

    def jacobian(self) -> Floats:
        supported = np.ix_(self.model.support, self.model.support)
        return self.equations.product(self.weighting, self.model.coef)[supported] + np.diag(self.ridge)

    @cached_property
    def _total(self) -> Floats:
        equations, stage = self.equations, self.equations.stage
        main, blip, _ = equations.scores(self.weighting, self.model.coef)
        totals = equations.unsorted(main) @ stage.basis.z, equations.unsorted(blip) @ stage.blip_columns
        return np.concatenate(totals)[self.model.support]
