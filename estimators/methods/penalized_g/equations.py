"""G-estimating equations over visits, whatever the outcome: their derivative, and each patient's influence.

They sum, over patients, instruments D times weighted residuals. Near given coefficients they are linear,
M coef = b, and their `system` is the matrix [M, b]. `differences.py` and `ratios.py` hold the equations themselves.

Rows are visited in chunks of whole patients, so no matrix as wide as the model is ever formed whole.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np

from ...core.arrays import Flags, Floats, Ints, totals_by
from ...data.decision import StageDesign
from ...numerics.estimating_equations import Equations
from ...numerics.glm import Solution
from ...numerics.sandwich import UnitInfluence, Units, through_treatment_model, unit_influence
from .correlation import VisitSeries
from .weighting import Weighting

_CHUNK_ROWS = 2048


@dataclass(frozen=True, kw_only=True)
class VisitSolution(Solution):
    """An unpenalized solution, with its working correlation and the system [M, b] that it solves."""

    correlation: Floats
    system: Floats
    influence: UnitInfluence | None = None  # where the path needed it already
    set_aside: Literal["feedback", "unsteady"] | None = None  # why the working correlation was not used

    def at(self, coef: Floats) -> Self:
        return replace(self, coef=coef, influence=None)


class VisitTerms(NamedTuple):
    """What multiplies each sorted row's columns in the equations."""

    main: Floats
    blip: Floats
    per_logit: tuple[Floats, ...]  # minus the derivative of `blip` in each model of the treatment's log odds


class Factors(NamedTuple):
    """For some sorted rows, two matrices whose product is their share of the system."""

    instruments: Floats
    regressors: Floats


class VisitEquations(ABC):
    """The equations on one data set. Rows are sorted by independent unit (cluster or patient), patient and time."""

    lines_per_visit: ClassVar[int] = 1  # in `Factors`

    def __init__(self, stage: StageDesign, propensity: Floats) -> None:
        """`propensity` is each row's probability of treatment."""
        visits = stage.sampling.visits
        cluster = stage.sampling.cluster
        assert visits is not None and cluster is not None
        self.stage = stage
        self.propensity = propensity
        self.origin = 0.0  # taken out of the system, and put back in the intercept
        self.order = np.lexsort((visits.step, visits.patient, cluster))
        self.series = VisitSeries(_starts(visits.patient[self.order]), visits.step[self.order])
        self.unit_starts = _starts(cluster[self.order])
        self.n_units = len(self.unit_starts) - 1

    # What depends on the outcome's type

    @abstractmethod
    def solve(self, weighting: Weighting) -> VisitSolution:
        """The root of the equations with every term."""

    @abstractmethod
    def restrict(self, weighting: Weighting, full: VisitSolution, support: Flags) -> VisitSolution:
        """The root of the supported equations, given the one with every term."""

    @abstractmethod
    def residuals(self, coef: Floats) -> Floats:
        """The sorted rows' residuals, times their IPCW, on a scale on which they are about equally variable."""

    @abstractmethod
    def scores(self, weighting: Weighting, coef: Floats) -> VisitTerms:
        """Each sorted row's part in the equations."""

    @abstractmethod
    def factors(self, weighting: Weighting, coef: Floats, rows: slice) -> Factors:
        """The factors of M for a run of whole patients. The regressors may have more columns after M's."""

    @abstractmethod
    def overlap_weights(self, coef: Floats) -> Floats:
        """Each unsorted row's weight in the regression that these equations most resemble."""

    def jacobian(self, weighting: Weighting, solution: VisitSolution) -> Floats:
        """M at a solution's coefficients, with its ridge."""
        return solution.system[:, :-1]

    # What does not

    def product(self, weighting: Weighting, coef: Floats) -> Floats:
        """The product of the factors, over all the rows."""
        by_chunk = (self.factors(weighting, coef, rows) for _, rows in self._chunks())
        return sum((instruments.T @ regressors for instruments, regressors in by_chunk), np.zeros(1))

    def influence(
        self, weighting: Weighting, solution: VisitSolution, treatments: list[Equations | None]
    ) -> UnitInfluence:
        """Each unit's influence on the supported blip coefficients.

        `treatments` holds the equations of each model in `VisitTerms.per_logit`, or None for one taken as known.
        """
        kept = np.flatnonzero(solution.support)
        in_blip = solution.support[self.stage.layout.n_main :]
        blip_size = int(in_blip.sum())
        scores = self.scores(weighting, solution.coef)
        stacked = [
            (model, through_treatment_model([self.stage.blip_columns], self.unsorted(per_logit)[None, None], model))
            for model, per_logit in zip(treatments, scores.per_logit, strict=True)
            if model is not None
        ]

        def of_chunk(units: slice, rows: slice) -> Units:
            starts = self.unit_starts[units.start : units.stop + 1] - rows.start
            unit = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            contributions = self.totals(unit, scores.main[rows], scores.blip[rows], rows).take(kept, axis=1)
            unsorted = self.order[rows]
            for model, sensitivity in stacked:
                of_model = totals_by(unit, model.blocks[0][unsorted], model.contributions[0, unsorted])
                contributions[:, -blip_size:] -= of_model @ sensitivity[in_blip].T
            instruments, regressors = (each.take(kept, axis=1) for each in self.factors(weighting, solution.coef, rows))
            return Units(contributions, instruments, regressors, self.lines_per_visit * starts)

        jacobian = self.jacobian(weighting, solution)[np.ix_(kept, kept)]
        return unit_influence(jacobian, (of_chunk(*chunk) for chunk in self._chunks()), blip_size)

    def totals(self, group: Ints, main: Floats, blip: Floats, rows: slice = slice(None)) -> Floats:
        """Some sorted rows' columns times these scores, summed in each group: shape (groups, coefficients)."""
        z = self.stage.basis.z[self.order[rows]]
        return np.hstack([totals_by(group, z, main), totals_by(group, z[:, : self.stage.layout.n_blip], blip)])

    def unsorted(self, values: Floats) -> Floats:
        """The sorted rows' values, in the stage's own order."""
        result = np.empty(len(values))
        result[self.order] = values
        return result

    def _chunks(self) -> Iterator[tuple[slice, slice]]:
        """Runs of whole units, each with its sorted rows."""
        n_rows = self.stage.n_rows
        cuts = np.unique(self.unit_starts.searchsorted([*range(0, n_rows, _CHUNK_ROWS), n_rows]))
        for first, stop in pairwise(cuts):
            yield slice(first, stop), slice(int(self.unit_starts[first]), int(self.unit_starts[stop]))

    def _series_of(self, rows: slice) -> VisitSeries:
        """The visits in a run of whole patients."""
        starts = self.series.starts
        first = starts.searchsorted(rows.start)
        last = starts.searchsorted(rows.stop)
        return VisitSeries(starts[first : last + 1] - rows.start, self.series.step[rows])


def _starts(codes: Ints) -> Ints:
    """Where each run of equal codes starts, then the length of the whole."""
    return np.flatnonzero(np.concatenate([[True], codes[1:] != codes[:-1], [True]]))
