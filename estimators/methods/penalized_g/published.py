"""The paper's variant: its path of penalties, and its doubly robust information criterion (Jaman et al. 2024)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Floats
from ...core.errors import ConvergenceError
from ...core.notes import Note
from ...numerics.kernel import Moments
from ..step_results import Initial, LambdaPath
from .blocks import Blocks, store_blocks
from .differences import DifferenceEquations
from .minorization import MOST_STEPS, MinorizedFit, Penalty, minorize
from .options import PenalizedGOptions
from .wald_path import N_PENALTIES


@dataclass(frozen=True)
class PublishedAlgorithm:
    """The paper's algorithm on one data set."""

    options: PenalizedGOptions
    equations: DifferenceEquations

    def fit(self, start: Floats, penalty: float, most_steps: int = MOST_STEPS) -> MinorizedFit | None:
        """The fit at one penalty, from the coefficients `start`; None if it does not converge."""
        mean_y = self.equations.origin
        centred_start = start.copy()
        centred_start[0] -= mean_y
        sd = self._penalized_sd if penalty > 0 else np.zeros(len(start))
        fit = minorize(
            self._blocks,
            centred_start,
            Penalty(penalty, sd, is_mcp=self.options.penalty == "mcp"),
            fixed_correlation=self.options.fixed_correlation,
            most_steps=most_steps,
        )
        if fit is not None:
            fit.coef[0] += mean_y
        return fit

    def path(self, initial: Initial) -> LambdaPath:
        """The fits at evenly spaced penalties from 1 down, each from the pilot. The losses are the criterion."""
        lambdas = []
        fits = []
        for penalty in np.arange(N_PENALTIES, 0, -1) / N_PENALTIES:
            fit = self.fit(initial.pilot.coef, penalty)
            if fit is not None:
                lambdas.append(penalty)
                fits.append(fit)
        if not fits:
            raise ConvergenceError("The paper's algorithm converged at no penalty. Use the default variant.")
        notes = ()
        if len(fits) < N_PENALTIES:
            notes = (Note("path_incomplete", cause="skipped", failed=N_PENALTIES - len(fits), penalties=N_PENALTIES),)
        coefs = np.array([fit.coef for fit in fits])
        return LambdaPath(np.array(lambdas), coefs, self.dric(fits, initial.weights), notes=notes)

    def dric(self, fits: list[MinorizedFit], weights: Floats) -> Floats:
        """Each fit's doubly robust information criterion, given the rows' overlap weights."""
        stage = self.equations.stage
        centred_coefs = np.array([fit.coef for fit in fits])
        centred_coefs[:, 0] -= self.equations.origin
        mean_square = 2 * Moments.of(stage.design, self.equations.centred_y, weights).losses(centred_coefs)
        loss = mean_square * weights.sum() / stage.weight.sum()
        degrees_of_freedom = np.array([fit.degrees_of_freedom for fit in fits])
        return np.log(loss) + self._penalty_per_df * degrees_of_freedom

    @property
    def _penalty_per_df(self) -> float:
        stage = self.equations.stage
        n_blip = stage.layout.n_blip
        if self.options.dric == "package":
            n_patients = self.equations.series.n_patients
            return np.log(np.log(n_patients)) * np.log(2 * n_blip) / n_patients
        as_printed = np.log(np.log(stage.n_rows)) * np.log(n_blip) / stage.n_rows
        return 3 * as_printed if self.options.dric == "tripled" else as_printed

    @cached_property
    def _blocks(self) -> Blocks:
        instruments, regressors = self.equations.matrices()
        return store_blocks(self.equations.series, self.options.correlation, instruments, regressors)

    @cached_property
    def _penalized_sd(self) -> Floats:
        """The standard deviation of each penalized coefficient's covariate; zero for the others."""
        stage = self.equations.stage
        layout = stage.layout
        sd = np.append(0, stage.basis.sd)[layout.source]
        return np.where(layout.is_blip & ~layout.free, sd, 0.0)
