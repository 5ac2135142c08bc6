"""The one sandwich: a method's equations, stacked with those of its treatment model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.special import ndtri, stdtrit

from ..core.arrays import Floats, Ints, row_chunks, totals_by
from .estimating_equations import Equations, cross, scaled_rows

_MOST_LEVERAGE = 0.9
FEWEST_CLUSTERS = 5  # in a group; with fewer, its residuals cancel and its standard error collapses


@dataclass(frozen=True)
class Influence:
    """Each row's influence on the supported blip coefficients; they sum to the estimation error.

    As a whole that is as large as the design, so it is worked out for a run of rows at a time.
    """

    values: Callable[[slice], Floats]
    leverage: Floats
    per_outcome: Callable[[slice], Floats]  # how the coefficients move with each row's outcome

    def rows(self, cluster: Ints | None, hc3: bool = True) -> Floats:
        return np.vstack(list(self._chunks(cluster, hc3)))

    def covariance(self, cluster: Ints | None, hc3: bool = True) -> Floats:
        if cluster is not None:
            return covariance(self.rows(cluster, hc3), cluster)
        return sum((rows.T @ rows for rows in self._chunks(cluster, hc3)), np.zeros(1))

    def _chunks(self, cluster: Ints | None, hc3: bool) -> Iterator[Floats]:
        """Corrected for each row's leverage and, with G clusters, by G / (G - 1)."""
        units = np.inf if cluster is None else np.count_nonzero(np.bincount(cluster))
        for rows in row_chunks(len(self.leverage)):
            shrinkage = np.sqrt(1 - 1 / max(units, 2)) * (1 - np.clip(self.leverage[rows, None], 0, _MOST_LEVERAGE))
            yield self.values(rows) / shrinkage if hc3 else self.values(rows)


@dataclass(frozen=True)
class UnitInfluence:
    """The same for a method that works by patient or cluster: each unit's, without and with its leverage."""

    by_unit: Floats

    def covariance(self, cluster: Ints | None, hc3: bool = True) -> Floats:
        return covariance(self.by_unit[int(hc3)], None)


def stacked_influence(equations: Equations, treatment: Equations | None, blip_size: int, hat: Floats) -> Influence:
    """Influence on the last `blip_size` coefficients, allowing for an estimated treatment model."""
    inverse = np.linalg.inv(equations.jacobian())[-blip_size:]
    parts = [(equations, inverse)]
    if treatment is not None and equations.logit_derivatives is not None:
        sensitivity = inverse @ cross(equations.blocks, equations.logit_derivatives, treatment.blocks)
        parts.append((treatment, np.linalg.solve(treatment.jacobian().T, sensitivity.T).T))
    return Influence(
        lambda rows: reduce(np.add, (system.mapped(matrix, rows) for system, matrix in parts)),
        hat,
        lambda rows: equations.mapped(inverse, rows, equations.outcome_derivatives),
    )


def leverage(blocks: list[Floats], left: Floats, right: Floats, ridge: Floats) -> Floats:
    """The hat values of a fit whose instruments are `left` times the blocks, and regressors `right` times."""
    inverse = np.linalg.inv(cross(blocks, left[:, None] * right, blocks) + np.diag(ridge))
    return np.concatenate([
        np.einsum("ij,ij->i", scaled_rows(blocks, left, rows) @ inverse.T, scaled_rows(blocks, right, rows))
        for rows in row_chunks(left.shape[1])
    ])  # fmt: skip


def covariance(rows: Floats, cluster: Ints | None) -> Floats:
    """The sum of outer products of independent units: rows, or their totals by cluster."""
    if cluster is not None:
        rows = totals_by(cluster, rows)
    return rows.T @ rows


def critical_value(level: float, cluster: Ints | None) -> float:
    """Normal, or Student's t with one degree of freedom fewer than there are clusters."""
    tail = (1 + level) / 2
    if cluster is None:
        return float(ndtri(tail))
    return float(stdtrit(max(np.count_nonzero(np.bincount(cluster)) - 1, 1), tail))


def rubin(estimates: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """Rubin's rules over the first axis: the mean, and the covariance within and between imputations."""
    copies, spread = len(estimates), estimates - estimates.mean(axis=0)
    between = spread.T @ spread / max(copies - 1, 1)
    return estimates.mean(axis=0), covariances.mean(axis=0) + (1 + 1 / copies) * between
