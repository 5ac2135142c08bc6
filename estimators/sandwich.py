"""The one sandwich: a method's equations, stacked with those of its treatment model."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from .arrays import Floats, Ints, totals_by
from .equations import Equations, cross, map_rows, split

_MOST_LEVERAGE = 0.9
FEWEST_CLUSTERS = 5  # in a group; with fewer, its residuals cancel and its standard error collapses


@dataclass(frozen=True)
class Influence:
    """Each row's influence on the supported blip coefficients; they sum to the estimation error."""

    values: Floats
    leverage: Floats
    per_outcome: Callable[[], Floats]  # how the coefficients move with each row's outcome

    def rows(self, cluster: Ints | None, corrected: bool = True) -> Floats:
        """Rows for the covariance: corrected for each row's leverage and, with G clusters, by G / (G - 1)."""
        if not corrected:
            return self.values
        units = np.inf if cluster is None else np.count_nonzero(np.bincount(cluster))
        return self.values / (np.sqrt(1 - 1 / max(units, 2)) * (1 - np.clip(self.leverage, 0, _MOST_LEVERAGE)))[:, None]


def stacked_influence(equations: Equations, treatment: Equations | None, blip_size: int, hat: Floats) -> Influence:
    """Influence on the last `blip_size` coefficients, allowing for an estimated treatment model."""
    inverse = np.linalg.inv(equations.jacobian())[-blip_size:]
    values = equations.mapped(inverse)
    if treatment is not None and equations.treatment_slopes is not None:
        sensitivity = inverse @ cross(equations.blocks, equations.treatment_slopes, treatment.blocks)
        values += treatment.mapped(np.linalg.solve(treatment.jacobian().T, sensitivity.T).T)
    return Influence(values, hat, lambda: equations.mapped(inverse, equations.outcome_slopes))


def leverage(blocks: list[Floats], left: Floats, right: Floats, ridge: Floats) -> Floats:
    """The hat values of a fit whose instruments are `left` times the blocks, and regressors `right` times."""
    inverse = np.linalg.inv(cross(blocks, left[:, None] * right, blocks) + np.diag(ridge))
    pieces = split(map_rows(blocks, left, inverse), blocks)
    terms = zip(pieces, blocks, right, strict=True)
    return np.sum([np.einsum("ij,ij->i", piece, block) * scale for piece, block, scale in terms], axis=0)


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
