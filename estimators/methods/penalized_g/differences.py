"""The equations of mean differences (Jaman et al. 2024): the sum over patients of D' W (y - X coef) is zero.

X, the regressors, are the main effects and the treatment times the blip's columns. D, the instruments, have the
treatment less its propensity in place of the treatment. W is the patient's weight matrix. The equations are linear,
so one system serves every support.
"""

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...core.errors import ConvergenceError
from ...data.decision import StageDesign
from ...numerics.kernel.jit import compiled
from .equations import Factors, VisitEquations, VisitSolution, VisitTerms
from .weighting import Weighting


class DifferenceEquations(VisitEquations):
    """The equations of a continuous outcome, which is centred in their system."""

    def __init__(self, stage: StageDesign, propensity: Floats) -> None:
        super().__init__(stage, propensity)
        self.origin = stage.y.mean()
        self.centred_y = stage.y - self.origin

    def solve(self, weighting: Weighting) -> VisitSolution:
        width = self.stage.layout.width
        return self.root(self.product(weighting, np.zeros(width)), weighting.correlation, np.ones(width, bool))

    def restrict(self, weighting: Weighting, full: VisitSolution, support: Flags) -> VisitSolution:
        return self.root(full.system, full.correlation, support)

    def root(self, system: Floats, correlation: Floats, support: Flags) -> VisitSolution:
        """The solution of a system's supported equations."""
        jacobian = system[:, :-1][np.ix_(support, support)]
        coef = np.zeros(len(support))
        try:
            coef[support] = np.linalg.solve(jacobian, system[support, -1])
        except np.linalg.LinAlgError:
            raise ConvergenceError("The estimating equations have no unique solution. Use fewer terms.") from None
        coef[0] += self.origin
        return VisitSolution(coef, support, ridge=np.zeros(len(coef)), correlation=correlation, system=system)

    def residuals(self, coef: Floats) -> Floats:
        stage = self.stage
        residuals = (stage.y - stage.design.predict(coef)) * stage.ipcw
        return residuals[self.order]

    def scores(self, weighting: Weighting, coef: Floats) -> VisitTerms:
        main = self.stage.weight[self.order] * weighting.apply(self.residuals(coef)[:, None], self.series)[:, 0]
        propensity = self.propensity[self.order]
        return VisitTerms(
            main, (self.stage.arm[self.order] - propensity) * main, (propensity * (1 - propensity) * main,)
        )

    def factors(self, weighting: Weighting, coef: Floats, rows: slice) -> Factors:
        """D and W [X, y], whatever the coefficients."""
        instruments, regressors = self.matrices(rows)
        return Factors(instruments, weighting.apply(regressors, self._series_of(rows)))

    def overlap_weights(self, coef: Floats) -> Floats:
        return self.stage.outcome_weight * np.abs(self.stage.arm - self.propensity)

    def matrices(self, rows: slice = slice(None)) -> tuple[Floats, Floats]:
        """For some sorted rows, the instruments, and the regressors with the centred outcome as a last column."""
        stage = self.stage
        # The IPCW zeroes a missing outcome's row before the weighting, which mixes a patient's residuals.
        return _matrices(
            stage.basis.z,
            self.order[rows],
            n_blip=stage.layout.n_blip,
            arm=stage.arm,
            propensity=self.propensity,
            y=self.centred_y,
            weight=stage.weight,
            ipcw=stage.ipcw,
        )


@compiled
def _matrices(
    z: Floats, rows: Ints, n_blip: int, arm: Ints, propensity: Floats, y: Floats, weight: Floats, ipcw: Floats
) -> tuple[Floats, Floats]:
    """D times the sampling weights, and [X, y] times the IPCW, for some rows."""
    n_main = z.shape[1]
    width = n_main + n_blip
    instruments = np.empty((len(rows), width))
    regressors = np.empty((len(rows), width + 1))
    for k, i in enumerate(rows):
        for j in range(n_main):
            value = z[i, j]
            instruments[k, j] = weight[i] * value
            regressors[k, j] = ipcw[i] * value
        for j in range(n_blip):
            instruments[k, n_main + j] = (arm[i] - propensity[i]) * instruments[k, j]
            regressors[k, n_main + j] = arm[i] * regressors[k, j]
        regressors[k, width] = ipcw[i] * y[i]
    return instruments, regressors
