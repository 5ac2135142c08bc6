"""The model of expected outcomes, without the terms that fit a handful of patients, and on a grid."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...core.rounding import on_grid, step_in_errors
from ...numerics.lattice import Lattice
from ...rules.expectation import FAMILIES, Expectation
from .precision import StagePatients


def with_arms(baseline: Floats, in_effects: Floats, arm: Ints, n_arms: int) -> Floats:
    """A design: the columns of the baseline, then those of the effect of each arm after the reference."""
    return np.hstack([baseline, *(in_effects * (arm == k)[:, None] for k in range(1, n_arms))])


def round_centres(mean: Floats, sd: Floats) -> Floats:
    """Origins that are near enough to keep arithmetic accurate, and say no more than that."""
    return on_grid(mean, 10 ** np.ceil(np.log10(np.where(sd > 0, sd, 1)) + 0.5))


@dataclass(frozen=True)
class Recoded:
    """A model as one vector of coefficients, of its terms in their own units about round origins.

    A term that only one patient has fits that patient exactly. Its coefficient is then their residual, and their whole
    row is a null vector of the covariance.
    """

    model: Expectation
    patients: StagePatients

    def without_thin_terms(self) -> Expectation:
        """The model, with the coefficients and the covariances of such terms set to zero."""
        if self._covariance is None or not self._lattice.is_thin.any():
            return self.model
        leave_out = self._lattice.without_thin
        return self._with(leave_out(self._coef), leave_out(leave_out(self._covariance).T))

    def rounded(self, residual_sd: float, fineness: float = 1) -> Expectation:
        """That, on a grid. `residual_sd` is on the link scale, and serves if there is no covariance."""
        lattice, covariance, patients = self._lattice, self._covariance, self.patients.informative
        noise = residual_sd if covariance is None else lattice.noise(covariance)
        coef = lattice.rounded(self._coef, noise / fineness, patients)
        model = self._with(coef, None if covariance is None else lattice.rounded_covariance(covariance))
        slope = self.model.linear.score_slope
        if slope not in (0, 1):  # it was estimated, and its error is seldom under 4/√n of it
            slope = float(on_grid(slope, abs(slope) * 4 / np.sqrt(patients) * step_in_errors(patients) / fineness, 0))
        return replace(model, linear=replace(model.linear, score_slope=slope))

    def on_link_scale(self, residual_sd: float, expected: Floats) -> float:
        """An SD of the outcome as one of the linear predictor, for patients with these expected outcomes."""
        linear = self.model.linear
        return residual_sd / float(linear.ceiling * np.mean(FAMILIES[linear.link].variance(expected / linear.ceiling)))

    @cached_property
    def _centre(self) -> Floats:
        return round_centres(self.model.linear.centre, self.model.linear.scale)

    @cached_property
    def _is_used(self) -> Flags:
        """Which coefficients the model has. On wide data most are zero."""
        linear = self.model.linear
        if linear.covariance is not None:
            return np.ones(len(linear.covariance), bool)
        return np.r_[True, linear.baseline[1:] != 0, np.full(linear.effects.size, linear.effects.any())]

    @cached_property
    def _from_standardised(self) -> Floats:
        """The matrix that takes the model's own coefficients to these."""
        linear = self.model.linear
        of_baseline = np.diag(np.r_[1, 1 / linear.scale])
        of_baseline[0, 1:] = (self._centre - linear.centre) / linear.scale
        n_main = len(of_baseline)
        matrix = np.zeros((n_main + linear.effects.size,) * 2)
        matrix[:n_main, :n_main] = of_baseline
        of_effect = of_baseline[np.ix_(linear.in_effects, linear.in_effects)]
        matrix[n_main:, n_main:] = np.kron(np.eye(len(linear.effects)), of_effect)
        return matrix[self._is_used]

    @cached_property
    def _coef(self) -> Floats:
        return self._from_standardised @ np.r_[self.model.linear.baseline, self.model.linear.effects.ravel()]

    @cached_property
    def _covariance(self) -> Floats | None:
        covariance = self.model.linear.covariance
        return None if covariance is None else self._from_standardised @ covariance @ self._from_standardised.T

    @cached_property
    def _lattice(self) -> Lattice:
        linear = self.model.linear

        def columns_of(covariates: Floats, arm: Ints) -> Floats:
            terms = np.column_stack([np.ones(len(arm)), self.model.terms.of(covariates) - self._centre])
            return with_arms(terms, terms[:, linear.in_effects], arm, 1 + len(linear.effects))[:, self._is_used]

        return self.patients.lattice(columns_of)

    def _with(self, used: Floats, covariance: Floats | None) -> Expectation:
        linear = self.model.linear
        coef = np.zeros(len(self._is_used))
        coef[self._is_used] = used
        baseline, effects = np.split(coef, [len(linear.baseline)])
        recoded = replace(
            linear,
            centre=self._centre,
            scale=np.ones(len(self._centre)),
            baseline=baseline,
            effects=effects.reshape(linear.effects.shape),
            covariance=covariance,
        )
        return replace(self.model, linear=recoded)
