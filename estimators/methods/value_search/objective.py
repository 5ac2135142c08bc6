"""The same estimators for a whole population of rules at once.

Every moment is linear in the decisions: the sum if nobody is treated, plus decisions times each row's difference.
So a population costs one matrix product for its decisions and one for its moments.
"""

import numpy as np

from ...core.arrays import Floats
from ...numerics.kernel.jit import compiled
from .estimators import ValueEstimator, with_ridge

MOST_STORED = 3 * 10**7  # values; beyond that, rows' contributions are rebuilt for each population
_CHUNK = 2 * 10**6


class Objective:
    def __init__(self, rows: ValueEstimator, x: Floats, smooth: bool, guard: bool) -> None:
        self.rows, self.x, self.smooth, self.guard = rows, x, smooth, guard
        self.improved = [rows.improved(arm) for arm in range(2)] if rows.name.startswith("opt") else []
        self.size, self.terms = rows.h.width, len(rows.precision)
        self.upper = np.triu_indices(self.size + self.terms + 1)
        n, width = len(x), len(self._contributions(0, slice(1))[0])
        step = max(_CHUNK // width if self.improved else 2048, 1)
        self.chunks = [slice(start, start + step) for start in range(0, n, step)]
        self.untreated = sum(self._contributions(0, chunk).sum(axis=0) for chunk in self.chunks)
        self.stored = [self._difference(chunk) for chunk in self.chunks] if n * width <= MOST_STORED else None
        self.columns = [np.ascontiguousarray(x[chunk].T) for chunk in self.chunks]
        self.covariance = np.atleast_2d(np.cov(x.T))

    def __call__(self, rules: Floats) -> Floats:
        """Each rule's estimated value; minus infinity where the guard rejects it."""
        reach = np.zeros(len(rules))
        if self.smooth:
            reach = 4 * len(self.x) ** -0.2 * np.sqrt(np.maximum(((rules @ self.covariance) * rules).sum(axis=1), 0))
        moments = np.tile(self.untreated, (len(rules), 1))
        for k, chunk in enumerate(self.chunks):
            moments += _decide(rules @ self.columns[k], reach) @ (
                self.stored[k] if self.stored else self._difference(chunk)
            )
        values = self._values(moments)
        if not self.guard:
            return values
        # An arm that a rule hardly shares with the data lets it claim any value.
        sent, concordant = moments[:, -4:-2], moments[:, -2:]
        return np.where(((sent > 1e-6) & (concordant < self.size)).any(axis=1), -np.inf, values)

    def _difference(self, chunk: slice) -> Floats:
        return self._contributions(1, chunk) - self._contributions(0, chunk)

    def _contributions(self, arm: int, chunk: slice) -> Floats:
        rows = self.rows
        inverse, y, fitted = rows.inverse[arm, chunk], rows.y[chunk], rows.fitted[arm, chunk]
        parts: list[Floats] = [inverse * y if rows.name in ("ipwe", "nipwe") else fitted + inverse * (y - fitted)]
        if rows.name == "nipwe":
            parts.append(inverse)
        if self.improved:
            h = rows.h.values[arm, chunk]
            w, o, u, response = (values[chunk] for values in self.improved[arm])
            stacked, target = np.column_stack([h, u, response]), np.column_stack([h, y - fitted])
            parts += [(1 - inverse)[:, None] * h, o[:, None] * stacked[:, self.upper[0]] * stacked[:, self.upper[1]]]
            if rows.pilot is not None:  # else o is w, and these are among the products above
                parts.append(((w[:, None] * u)[:, :, None] * target[:, None]).reshape(len(h), -1))
        weighted = np.column_stack(parts) * rows.share[chunk, None]
        if not self.guard:
            return weighted
        counts = np.zeros((len(y), 4))
        counts[:, arm], counts[:, 2 + arm] = 1, inverse > 0
        return np.hstack([weighted, counts])

    def _values(self, moments: Floats) -> Floats:
        if self.rows.name == "nipwe":
            return np.where(moments[:, 1] > 1e-12, moments[:, 0] / np.maximum(moments[:, 1], 1e-12), -np.inf)
        if not self.improved:
            return moments[:, 0]
        size, terms, count = self.size, self.terms, len(moments)
        end, whole = 1 + size + len(self.upper[0]), size + terms + 1
        products, own = np.empty((count, whole, whole)), np.r_[:size, whole - 1]
        products[:, self.upper[0], self.upper[1]] = products[:, self.upper[1], self.upper[0]] = moments[
            :, 1 + size : end
        ]
        cross = products[:, size:-1][:, :, own]
        if self.rows.pilot is not None:
            cross = moments[:, end : end + terms * (size + 1)].reshape(count, terms, size + 1)
        adjust = np.zeros((count, whole, size + 1))  # takes (h, u, response) to (h, response), each less its part in u
        adjust[:, own], adjust[:, size:-1] = np.eye(size + 1), -self.rows.precision @ cross
        reduced = adjust.swapaxes(1, 2) @ products @ adjust
        change = np.linalg.solve(with_ridge(reduced[:, :-1, :-1]), reduced[:, :-1, -1:])[:, :, 0]
        return moments[:, 0] + (moments[:, 1 : 1 + size] * change).sum(axis=1)


@compiled
def _decide(index: Floats, reach: Floats) -> Floats:
    """In place: a ramp of width `reach` from 0 to 1, or a step where that is zero."""
    for k in range(len(index)):
        if reach[k] > 1e-12:
            slope = 1 / reach[k]
            for i in range(index.shape[1]):
                index[k, i] = min(max(0.5 + index[k, i] * slope, 0.0), 1.0)
        else:
            for i in range(index.shape[1]):
                index[k, i] = 1.0 if index[k, i] > 0 else 0.0
    return index
