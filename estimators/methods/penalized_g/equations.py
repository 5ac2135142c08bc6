"""G-estimation over visits (Jaman et al. 2024): the sum over patients of D' W (y - X coef) is zero.

X, the regressors, are the main effects and the treatment times the blip's columns. D, the instruments, have the
treatment less its propensity in place of the treatment. W is the patient's weight matrix. The equations are linear,
M coef = b, and their `system` is the matrix [M, b].

Rows are visited in chunks of whole patients, so neither X nor D is ever formed whole.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...core.arrays import Flags, Floats, Ints, totals_by, weighted_product
from ...core.errors import ConvergenceError, DataError
from ...data.stage_design import StageDesign
from ...numerics.estimating_equations import Equations
from ...numerics.kernel.jit import compiled
from .correlation import VisitSeries
from .weighting import Weighting

_CHUNK_ROWS = 2048


class _Chunk(NamedTuple):
    """Some consecutive units, with their sorted rows."""

    units: slice
    rows: slice
    instruments: Floats  # D
    regressors: Floats  # W [X, y]


class VisitEquations:
    """The equations on one data set. Rows are sorted by independent unit (cluster or patient), patient and time."""

    def __init__(self, stage: StageDesign, propensity: Floats) -> None:
        """`propensity` is each row's probability of treatment."""
        visits = stage.sampling.visits
        cluster = stage.sampling.cluster
        assert visits is not None and cluster is not None
        self.stage = stage
        self.propensity = propensity
        self.mean_y = stage.y.mean()  # taken out of the system, and put back in the intercept
        self.centred_y = stage.y - self.mean_y
        self.order = np.lexsort((visits.step, visits.patient, cluster))
        self.series = VisitSeries(_starts(visits.patient[self.order]), visits.step[self.order])
        self.unit_starts = _starts(cluster[self.order])
        self.n_units = len(self.unit_starts) - 1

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

    def system(self, weighting: Weighting) -> Floats:
        """The matrix [M, b], of shape (coefficients, coefficients + 1)."""
        width = self.stage.layout.width
        system = np.zeros((width, width + 1))
        for chunk in self._chunks(weighting):
            system += chunk.instruments.T @ chunk.regressors
        return system

    def solve(self, system: Floats, support: Flags) -> Floats:
        """The coefficients that solve the supported equations; zero outside the support."""
        if not np.isfinite(system).all():
            raise DataError("The unstructured correlation is not positive definite. Use `correlation: exchangeable`.")
        jacobian = system[:, :-1][np.ix_(support, support)]
        coef = np.zeros(len(support))
        try:
            coef[support] = np.linalg.solve(jacobian, system[support, -1])
        except np.linalg.LinAlgError:
            raise ConvergenceError("The estimating equations have no unique solution. Use fewer terms.") from None
        coef[0] += self.mean_y
        return coef

    def residuals(self, coef: Floats) -> Floats:
        """The sorted rows' residuals, times their IPCW."""
        stage = self.stage
        residuals = (stage.y - stage.design.predict(coef)) * stage.ipcw
        return residuals[self.order]

    def influence(
        self, weighting: Weighting, system: Floats, coef: Floats, support: Flags, treatment: Equations | None
    ) -> Floats:
        """Each unit's influence on the supported blip, without and with its leverage: shape (2, units, terms).

        `treatment` is the propensity model's equations, unless the propensity is treated as known.
        """
        n_main = self.stage.layout.n_main
        kept = np.flatnonzero(support)
        n_kept_main = support[:n_main].sum()
        blip = slice(n_kept_main, None)
        weighted_residuals = weighting.apply(self.residuals(coef)[:, None], self.series)[:, 0]
        inverse_jacobian = np.linalg.inv(system[np.ix_(kept, kept)])
        sensitivity = None
        if treatment is not None:
            sensitivity = self._sensitivity_to_propensity(treatment, weighted_residuals)[:, support[n_main:]]

        influence = np.empty((2, self.n_units, len(kept) - n_kept_main))
        for chunk in self._chunks(weighting):
            starts = self.unit_starts[chunk.units.start : chunk.units.stop + 1] - chunk.rows.start
            unit = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            instruments = chunk.instruments.take(kept, axis=1)
            regressors = chunk.regressors.take(kept, axis=1)
            contributions = totals_by(unit, instruments, weighted_residuals[chunk.rows])
            if treatment is not None and sensitivity is not None:
                rows = self.order[chunk.rows]
                gradients = totals_by(unit, treatment.blocks[0][rows], treatment.contributions[0, rows])
                contributions[:, blip] -= gradients @ sensitivity
            plain = contributions @ inverse_jacobian.T
            corrected = _leave_out(inverse_jacobian, instruments, regressors, starts, plain)
            influence[0, chunk.units] = plain[:, blip]
            influence[1, chunk.units] = corrected[:, blip]
        return influence

    def _sensitivity_to_propensity(self, treatment: Equations, weighted_residuals: Floats) -> Floats:
        """The matrix from a contribution to the propensity model's equations to the fall in the blip's."""
        stage = self.stage
        jacobian_terms = stage.weight * self.propensity * (1 - self.propensity)
        jacobian_terms[self.order] *= weighted_residuals
        cross_jacobian = weighted_product(treatment.blocks[0], jacobian_terms, stage.blip_columns)
        return np.linalg.solve(treatment.jacobian(), cross_jacobian)

    def _chunks(self, weighting: Weighting) -> Iterator[_Chunk]:
        """All the rows, in runs of whole units."""
        n_rows = self.stage.n_rows
        cuts = np.unique(self.unit_starts.searchsorted([*range(0, n_rows, _CHUNK_ROWS), n_rows]))
        for first, stop in pairwise(cuts):
            rows = slice(int(self.unit_starts[first]), int(self.unit_starts[stop]))
            instruments, regressors = self.matrices(rows)
            yield _Chunk(slice(first, stop), rows, instruments, weighting.apply(regressors, self._series_of(rows)))

    def _series_of(self, rows: slice) -> VisitSeries:
        """The visits in a run of whole patients."""
        starts = self.series.starts
        first = starts.searchsorted(rows.start)
        last = starts.searchsorted(rows.stop)
        return VisitSeries(starts[first : last + 1] - rows.start, self.series.step[rows])


def _starts(codes: Ints) -> Ints:
    """Where each run of equal codes starts, then the length of the whole."""
    return np.flatnonzero(np.concatenate([[True], codes[1:] != codes[:-1], [True]]))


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


@compiled
def _leave_out(
    inverse_jacobian: Floats, instruments: Floats, regressors: Floats, starts: Ints, plain: Floats
) -> Floats:
    """Each unit's influence with its own part M_i left out of the jacobian M, from its `plain` influence.

    That is inv(M - M_i) M times the plain one, by whichever of two equal forms is the smaller system.
    """
    result = plain.copy()
    # A column that is zero outside one unit makes M - M_i singular; this leaves every other coefficient intact.
    inverse = inverse_jacobian * (1 - 1e-8)
    width = len(inverse)
    for unit in range(len(plain)):
        own_instruments = instruments[starts[unit] : starts[unit + 1]]
        own_regressors = regressors[starts[unit] : starts[unit + 1]]
        n_rows = len(own_instruments)
        if n_rows < width:  # Woodbury's identity
            per_residual = inverse @ own_instruments.T
            hat = own_regressors @ per_residual
            result[unit] += per_residual @ np.linalg.solve(np.eye(n_rows) - hat, own_regressors @ result[unit])
        else:
            own_share = inverse @ (own_instruments.T @ own_regressors)
            result[unit] = np.linalg.solve(np.eye(width) - own_share, result[unit])
    return result
