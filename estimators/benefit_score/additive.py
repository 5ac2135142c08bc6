"""The additive score's basis: each continuous modifier, and its two smoothest bends."""

from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np
from scipy.linalg import eigh

from ..arrays import Floats, Ints, row_chunks
from ..kernel.jit import compiled
from ..scores import b_splines
from ..terms.splines import is_continuous

FACTORS = 1.0, 2.0  # the wigglier bend costs more


@dataclass(frozen=True)
class Bends:
    columns: Ints  # of z
    knots: Floats
    coef: Floats  # of B-splines: (columns, 6, 2)

    @classmethod
    def of(cls, z: Floats) -> "Bends":
        """Each bend has mean 0 and variance 1, and is uncorrelated with its covariate and the other bend."""
        columns, all_knots, coefs = [], [], []
        nodes, shares = np.polynomial.legendre.leggauss(2)
        for column in range(1, z.shape[1]):
            x = np.sort(z[:, column])
            knots = np.quantile(x, [0.025, 1 / 3, 2 / 3, 0.975]).round(2)  # so that none is a patient's value
            if not (is_continuous(x) and np.diff(knots).min() > 1e-3):
                continue
            # The spline's moments come from a few rows at a time, in order, which is the quickest to evaluate.
            parts = (b_splines(x[rows], knots) for rows in row_chunks(len(x), 16_384))
            products, halves = sum((part.T @ part for part in parts), np.zeros(1)) / len(x), np.diff(knots)[:, None] / 2
            mean = products.sum(axis=0)  # as the splines sum to one
            second = b_splines((knots[:-1, None] + halves * (1 + nodes)).ravel(), knots, derivative=2)[:, 1:]
            roughness = second.T @ (second * (halves * shares).reshape(-1, 1))
            spread = (products - np.outer(mean, mean))[1:, 1:] + 1e-10 * np.eye(5)
            # The splines sum to one, so the first is redundant; the smoothest direction is the straight line.
            bends = np.vstack([np.zeros(2), eigh(roughness, spread)[1][:, 1:3]])
            columns.append(column)
            all_knots.append(knots)
            coefs.append(bends - mean @ bends)
        return cls(np.array(columns, int), np.reshape(all_knots, (-1, 4)), np.reshape(coefs, (-1, 6, 2)))

    @cached_property
    def _pieces(self) -> Floats:
        """Per column, each bend as a cubic from each knot on: shape (columns, knots, powers, 2)."""
        pieces = np.empty((len(self.columns), 4, 4, 2))
        for k, (knots, coef) in enumerate(zip(self.knots, self.coef, strict=True)):
            for power in range(4):
                pieces[k, :, power] = b_splines(knots, knots, coef, power) / factorial(power)
        return pieces

    def values(self, z: Floats) -> Floats:
        return _evaluate(np.ascontiguousarray(z), self.columns, self.knots, self._pieces)


@compiled
def _evaluate(z: Floats, columns: Ints, knots: Floats, pieces: Floats) -> Floats:
    """Every column in one pass over the rows. Beyond the outer knots a bend is straight."""
    values = np.empty((len(z), 2 * len(columns)))
    for i in range(len(z)):
        for k in range(len(columns)):
            x = z[i, columns[k]]
            piece = int(x >= knots[k, 1]) + int(x >= knots[k, 2]) + int(x >= knots[k, 3])
            step = x - knots[k, piece]
            curved = step * ((x > knots[k, 0]) & (x < knots[k, 3]))
            for bend in range(2):
                higher = pieces[k, piece, 2, bend] + step * pieces[k, piece, 3, bend]
                values[i, 2 * k + bend] = pieces[k, piece, 0, bend] + step * (
                    pieces[k, piece, 1, bend] + curved * higher
                )
    return values
