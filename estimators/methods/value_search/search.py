"""Differential evolution on the unit sphere (rand/1/bin).

Written here because scipy's spends more time on bookkeeping than these objectives take.
"""

from collections.abc import Callable

import numpy as np

from ...core.arrays import Floats
from ...numerics.kernel.jit import compiled

_DRAWS = 400


def maximise(
    objective: Callable[[Floats], Floats], size: int, population: int, generations: int, rng: np.random.Generator
) -> Floats:
    rules = rng.normal(size=(max(_DRAWS, population), size))
    rules[:2] = np.outer([1, -1], np.arange(size) == 0)  # treat everybody, and nobody
    rules /= np.linalg.norm(rules, axis=1)[:, None]
    values = np.concatenate([objective(rules[start : start + 100]) for start in range(0, len(rules), 100)])
    best = np.argsort(-values, kind="stable")[:population]
    rules, values = rules[best], values[best]
    for _ in range(generations):
        trials = _trials(rules, rng.random((population, size + 5)))
        reached = objective(trials)
        better = reached >= values  # ties are accepted, so that the population can cross plateaus
        rules[better], values[better] = trials[better], reached[better]
    return rules[values.argmax()]


@compiled
def _trials(rules: Floats, uniforms: Floats) -> Floats:
    count, size = rules.shape
    trials = np.empty((count, size))
    for k in range(count):
        draw = uniforms[k]
        base, one = int(draw[0] * count), int(draw[1] * count)
        other, sure, norm = (one + 1 + int(draw[2] * (count - 1))) % count, int(draw[3] * size), 1e-300
        for j in range(size):
            mutant = rules[base, j] + (0.4 + 0.5 * draw[4]) * (rules[one, j] - rules[other, j])
            trials[k, j] = mutant if draw[5 + j] < 0.9 or j == sure else rules[k, j]
            norm += trials[k, j] ** 2
        for j in range(size):
            trials[k, j] /= np.sqrt(norm)
    return trials
