"""The value of every split, with and without the best further split on each side.

For two modifiers, one table of cumulative sums holds all four quadrants at every pair of thresholds. So the exhaustive
search at depth 2 takes one pass over the rows for each pair of modifiers, where sorting would take one per threshold.

`gains` has a column for each arm after the reference. A leaf is worth its best arm's total, or 0 for the reference.
A value is minus infinity where a leaf would have fewer than `least` rows.
"""

import numpy as np

from ...core.arrays import Floats, Ints
from ...numerics.kernel.jit import compiled


@compiled
def side_values(bands: np.ndarray, n_bands: Ints, gains: Floats, least: int) -> Floats:
    """What each side of each split is worth as one leaf: shape (2, modifiers, bands)."""
    n_modifiers, n_rows = bands.shape
    n_gains = gains.shape[1]
    values = np.full((2, n_modifiers, n_bands.max()), -np.inf)
    for j in range(n_modifiers):
        sums = np.zeros((n_bands[j], n_gains))
        counts = np.zeros(n_bands[j], np.int64)
        for i in range(n_rows):
            counts[bands[j, i]] += 1
            for arm in range(n_gains):
                sums[bands[j, i], arm] += gains[i, arm]
        for band in range(1, n_bands[j]):
            counts[band] += counts[band - 1]
            for arm in range(n_gains):
                sums[band, arm] += sums[band - 1, arm]
        for band in range(n_bands[j] - 1):
            if least <= counts[band] <= n_rows - least:
                low = high = 0.0
                for arm in range(n_gains):
                    low = max(low, sums[band, arm])
                    high = max(high, sums[-1, arm] - sums[band, arm])
                values[0, j, band] = low
                values[1, j, band] = high
    return values


@compiled
def split_again(bands: np.ndarray, n_bands: Ints, gains: Floats, least: int, as_leaves: Floats) -> Floats:
    """What each side of each split is worth if it may be split once more: shape (2, modifiers, bands)."""
    values = as_leaves.copy()
    width = n_bands.max()
    n_gains = gains.shape[1]
    cells = np.empty(width * width * (1 + n_gains))
    sums = np.empty((1 + n_gains, width, width))
    quadrants = np.empty((4, width))
    can_split = np.array([np.isfinite(as_leaves[0, j]).any() for j in range(len(bands))])
    for j in range(len(bands)):
        for k in range(j, len(bands)):
            if not (can_split[j] and can_split[k]):
                continue
            _cumulative_table(bands[j], bands[k], n_bands[j], n_bands[k], gains, cells, sums)
            n_points = n_bands[k] - 1
            for t in range(n_bands[j] - 1):
                if as_leaves[0, j, t] == -np.inf:
                    continue
                _quadrants(sums, t, n_bands[j] - 1, n_points, least, quadrants)
                low, high = values[0, j, t], values[1, j, t]
                for s in range(n_points):  # j first, then k
                    low = max(low, quadrants[0, s] + quadrants[1, s])
                    high = max(high, quadrants[2, s] + quadrants[3, s])
                values[0, j, t], values[1, j, t] = low, high
                for s in range(n_points):  # k first, then j
                    values[0, k, s] = max(values[0, k, s], quadrants[0, s] + quadrants[2, s])
                    values[1, k, s] = max(values[1, k, s], quadrants[1, s] + quadrants[3, s])
    return values


@compiled
def _cumulative_table(
    first: np.ndarray, second: np.ndarray, n_first: int, n_second: int, gains: Floats, cells: Floats, sums: Floats
) -> None:
    """Fill `sums` with the count, then each gain, of the rows up to each pair of bands. `cells` is scratch space."""
    n_gains = gains.shape[1]
    depth = 1 + n_gains
    cells[: n_first * n_second * depth] = 0
    if n_gains == 1:  # the usual case, which a loop over arms would make twice as slow
        for i in range(len(first)):
            cell = np.uint64(2 * (first[i] * n_second + second[i]))
            cells[cell] += 1
            cells[cell + np.uint64(1)] += gains[i, 0]
    else:
        for i in range(len(first)):
            start = depth * (first[i] * n_second + second[i])
            cells[start] += 1
            for arm in range(n_gains):
                cells[start + 1 + arm] += gains[i, arm]
    for layer in range(depth):
        for t in range(n_first):
            running = 0.0
            for s in range(n_second):
                running += cells[np.uint64(depth * (t * n_second + s) + layer)]
                sums[layer, t, s] = running
            if t:
                for s in range(n_second):
                    sums[layer, t, s] += sums[layer, t - 1, s]


@compiled
def _quadrants(sums: Floats, t: int, last_t: int, n_points: int, least: int, quadrants: Floats) -> None:
    """At one threshold of the first modifier and each of the second's: low and low, low and high, and so on."""
    for layer in range(len(sums)):
        low_first, total = sums[layer, t, n_points], sums[layer, last_t, n_points]
        for s in range(n_points):
            both_low, low_second = sums[layer, t, s], sums[layer, last_t, s]
            parts = both_low, low_first - both_low, low_second - both_low, total - low_first - low_second + both_low
            for quadrant in range(4):
                if layer == 0:
                    quadrants[quadrant, s] = 0.0 if parts[quadrant] >= least else -np.inf
                elif quadrants[quadrant, s] >= 0:
                    quadrants[quadrant, s] = max(quadrants[quadrant, s], parts[quadrant])
