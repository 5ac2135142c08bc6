"""The additive score's basis: each continuous modifier, and its two smoothest bends."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np
from scipy.linalg import eigh

from ...core.arrays import Floats, Ints, row_chunks
from ...numerics.kernel.jit import compiled
from ...numerics.splines import b_splines, is_continuous

FACTORS = 1.0, 2.0  # the wigglier bend costs more


@dataclass(frozen=True)
class SplineBasis:
    columns: Ints  # of z
    knots: Floats
    coef: Floats  # of B-splines: (columns, 6, 2)

    @classmethod
    def of(cls, z: Floats) -> "SplineBasis":
        """Each bend has mean 0 and variance 1, and is uncorrelated with its covariate and the other bend."""
        columns, all_knots = _knots(z)
        coefs, (nodes, shares) = [], np.polynomial.legendre.leggauss(2)
        for knots, sums in zip(all_knots, _power_sums(np.ascontiguousarray(z), columns, all_knots), strict=True):
            cubics, halves = _cubics(knots), np.diff(knots)[:, None] / 2
            products = np.einsum("pas,pab,pbt->st", cubics, sums[:, np.add.outer(range(4), range(4))], cubics) / len(z)
            mean = products.sum(axis=0)  # as the splines sum to one
            second = b_splines((knots[:-1, None] + halves * (1 + nodes)).ravel(), knots, derivative=2)[:, 1:]
            roughness = second.T @ (second * (halves * shares).reshape(-1, 1))
            spread = (products - np.outer(mean, mean))[1:, 1:] + 1e-10 * np.eye(5)
            # The splines sum to one, so the first is redundant; the smoothest direction is the straight line.
            bends = np.vstack([np.zeros(2), eigh(roughness, spread)[1][:, 1:3]])
            coefs.append(bends - mean @ bends)
        return cls(columns, all_knots, np.reshape(coefs, (-1, 6, 2)))

    @cached_property
    def _pieces(self) -> Floats:
        pairs = zip(self.knots, self.coef, strict=True)
        return np.reshape([_cubics(knots) @ coef for knots, coef in pairs], (-1, 5, 4, 2))

    def values(self, z: Floats) -> Floats:
        return _evaluate(np.ascontiguousarray(z), self.columns, self.knots, self._pieces)


def _knots(z: Floats) -> tuple[Ints, Floats]:
    """The continuous columns, and their knots."""
    found = {}
    for first in range(1, z.shape[1], 8):  # eight at a time, as one alone would read as much memory
        block = np.hstack([np.ascontiguousarray(z[rows, first : first + 8].T) for rows in row_chunks(len(z), 4096)])
        for column, x in enumerate(block, first):
            x.sort()
            knots = np.quantile(x, [0.025, 1 / 3, 2 / 3, 0.975]).round(2)  # so that none is a patient's value
            if np.diff(knots).min() > 1e-3 and is_continuous(x):
                found[column] = knots
    return np.array(list(found), int), np.reshape(list(found.values()), (-1, 4))


def _cubics(knots: Floats) -> Floats:
    """The B-splines as polynomials in `_locate`'s step: shape (pieces, powers, splines). The outer two are straight."""
    at_knots = np.stack([b_splines(knots, knots, None, power) / factorial(power) for power in range(4)], axis=1)
    cubics = at_knots[[0, 0, 1, 2, 3]]
    cubics[[0, -1], 2:] = 0
    return cubics


@compiled
def _locate(x: float, knots: Floats, k: int) -> tuple[int, float]:
    """Which piece of column k a value is in, and its step from that piece's knot."""
    piece = int(x >= knots[k, 0]) + int(x >= knots[k, 1]) + int(x >= knots[k, 2]) + int(x >= knots[k, 3])
    return piece, x - knots[k, max(piece - 1, 0)]


@compiled
def _power_sums(z: Floats, columns: Ints, knots: Floats) -> Floats:
    """Of the steps in each piece, up to the sixth power: all that products of cubics need."""
    sums = np.zeros((len(columns), 5, 7))
    for i in range(len(z)):
        for k in range(len(columns)):
            (piece, step), term = _locate(z[i, columns[k]], knots, k), 1.0
            for power in range(7):
                sums[k, piece, power] += term
                term *= step
    return sums


@compiled
def _evaluate(z: Floats, columns: Ints, knots: Floats, pieces: Floats) -> Floats:
    values = np.empty((len(z), 2 * len(columns)))
    for i in range(len(z)):
        for k in range(len(columns)):
            piece, step = _locate(z[i, columns[k]], knots, k)
            for bend in range(2):
                total = 0.0
                for power in range(3, -1, -1):
                    total = total * step + pieces[k, piece, power, bend]
                values[i, 2 * k + bend] = total
    return values
