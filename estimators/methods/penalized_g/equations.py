"""G-estimation over visits: sum_i D_i' O_i (y_i - X_i theta) = 0, with X = [F, A H] and D = [F, (A - pi) H].

Rows are visited in chunks of whole patients, so neither matrix is ever formed whole.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...core.arrays import Flags, Floats, Ints, totals_by, weighted_product
from ...core.errors import ConvergenceError, DataError
from ...data.stage_design import StageDesign
from ...numerics.estimating_equations import Equations
from ...numerics.kernel.jit import compiled
from .correlation import CODES, Series, Structure, weigh

_CHUNK_ROWS = 2048


@dataclass(frozen=True)
class Weighting:
    structure: Structure
    alpha: Floats
    two_sided: bool


INDEPENDENT = Weighting("independence", np.empty(0), False)


class VisitEquations:
    def __init__(self, stage: StageDesign, propensity: Floats) -> None:
        visits, cluster = stage.sampling.visits, stage.sampling.cluster
        assert visits is not None and cluster is not None
        self.stage, self.propensity, self.origin = stage, propensity, stage.y.mean()
        self.centred = stage.y - self.origin
        self.order = np.lexsort((visits.step, visits.patient, cluster))
        self.series = Series(_starts(visits.patient[self.order]), visits.step[self.order])
        self.units = _starts(cluster[self.order])

    def matrices(self, rows: slice = slice(None)) -> tuple[Floats, Floats]:
        """D, and X with the centred outcome as its last column."""
        stage = self.stage
        # A missing outcome's row is zeroed before the weighting, which mixes a patient's residuals.
        by_row = stage.arm, self.propensity, self.centred, stage.weight, stage.ipcw
        return _matrices(stage.basis.z, stage.layout.n_blip, self.order[rows], *by_row)

    def system(self, weighting: Weighting) -> Floats:
        """[M, b] of M theta = b."""
        return sum((instruments.T @ weighted for _, instruments, weighted in self._chunks(weighting)), np.zeros(1))

    def solve(self, system: Floats, support: Flags) -> Floats:
        matrix, coef = system[np.ix_(support, np.append(support, False))], np.zeros(len(support))
        if not np.isfinite(system).all():
            raise DataError("The unstructured correlation is not positive definite. Use `correlation: exchangeable`.")
        try:
            coef[support] = np.linalg.solve(matrix, system[support, -1])
        except np.linalg.LinAlgError:
            raise ConvergenceError("The estimating equations have no unique solution. Use fewer terms.") from None
        coef[0] += self.origin
        return coef

    def residuals(self, coef: Floats) -> Floats:
        return ((self.stage.y - self.stage.design.predict(coef)) * self.stage.ipcw)[self.order]

    def influence(
        self, weighting: Weighting, system: Floats, coef: Floats, support: Flags, treatment: Equations | None
    ) -> Floats:
        """Each unit's influence on the supported blip, without and with its leverage: shape (2, units, terms)."""
        stage, kept, main = self.stage, np.flatnonzero(support), support[: self.stage.layout.n_main].sum()
        weighted = self._weigh(self.residuals(coef)[:, None], weighting, 0, stage.n_rows)[:, 0]
        inverse = np.linalg.inv(system[np.ix_(kept, kept)])
        moved = treatment and self._through_propensity(treatment, weighted)[:, support[stage.layout.n_main :]]
        influence = np.empty((2, len(self.units) - 1, len(kept) - main))
        for units, instruments, regressors in self._chunks(weighting):
            starts = self.units[units.start : units.stop + 1]
            rows, unit = slice(starts[0], starts[-1]), np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            instruments, regressors = instruments.take(kept, axis=1), regressors.take(kept, axis=1)
            scores = totals_by(unit, instruments, weighted[rows])
            if treatment and moved is not None:
                own = self.order[rows]
                scores[:, main:] -= totals_by(unit, treatment.blocks[0][own], treatment.contributions[0, own]) @ moved
            plain = scores @ inverse.T
            influence[0, units] = plain[:, main:]
            influence[1, units] = _leave_out(inverse, instruments, regressors, starts - starts[0], plain)[:, main:]
        return influence

    def _through_propensity(self, treatment: Equations, weighted: Floats) -> Floats:
        """How a row's propensity scores move the blip's equations."""
        stage, slopes = self.stage, self.stage.weight * self.propensity * (1 - self.propensity)
        slopes[self.order] *= weighted
        sensitivity = weighted_product(treatment.blocks[0], slopes, stage.basis.z[:, : stage.layout.n_blip])
        return np.linalg.solve(treatment.jacobian(), sensitivity)

    def _weigh(self, values: Floats, weighting: Weighting, first: int, stop: int) -> Floats:
        starts = self.series.starts
        starts = starts[starts.searchsorted(first) : starts.searchsorted(stop) + 1] - first
        code, step = CODES[weighting.structure], self.series.step[first:stop]
        return weigh(np.ascontiguousarray(values), starts, step, code, weighting.alpha, weighting.two_sided)

    def _chunks(self, weighting: Weighting) -> Iterator[tuple[slice, Floats, Floats]]:
        """Runs of whole units, each with its D and its weighted [X, y]."""
        cuts = np.unique(self.units.searchsorted([*range(0, self.stage.n_rows, _CHUNK_ROWS), self.stage.n_rows]))
        for low, high in pairwise(cuts):
            first, stop = int(self.units[low]), int(self.units[high])
            instruments, regressors = self.matrices(slice(first, stop))
            yield slice(low, high), instruments, self._weigh(regressors, weighting, first, stop)


def _starts(codes: Ints) -> Ints:
    return np.flatnonzero(np.concatenate([[True], codes[1:] != codes[:-1], [True]]))


@compiled
def _matrices(
    z: Floats, m: int, rows: Ints, arm: Ints, propensity: Floats, y: Floats, weight: Floats, followed: Floats
) -> tuple[Floats, Floats]:
    q = z.shape[1]
    instruments, regressors = np.empty((len(rows), q + m)), np.empty((len(rows), q + m + 1))
    for k, i in enumerate(rows):
        for j in range(q):
            instruments[k, j], regressors[k, j] = weight[i] * z[i, j], followed[i] * z[i, j]
        for j in range(m):
            instruments[k, q + j] = (arm[i] - propensity[i]) * instruments[k, j]
            regressors[k, q + j] = arm[i] * regressors[k, j]
        regressors[k, q + m] = followed[i] * y[i]
    return instruments, regressors


@compiled
def _leave_out(inverse: Floats, instruments: Floats, regressors: Floats, starts: Ints, plain: Floats) -> Floats:
    """inv(M - M_i) s_i for each unit, from inv(M) s_i, by whichever of two equal forms is the smaller system."""
    result = plain.copy()
    # A column that one unit alone carries makes M - M_i singular; this leaves every other coefficient intact.
    nearly = inverse * (1 - 1e-8)
    for unit in range(len(plain)):
        left, right = instruments[starts[unit] : starts[unit + 1]], regressors[starts[unit] : starts[unit + 1]]
        if len(left) < len(inverse):
            reach = nearly @ left.T
            result[unit] += reach @ np.linalg.solve(np.eye(len(left)) - right @ reach, right @ result[unit])
        else:
            result[unit] = np.linalg.solve(np.eye(len(inverse)) - nearly @ (left.T @ right), result[unit])
    return result
