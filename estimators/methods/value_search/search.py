"""Differential evolution on the unit sphere (rand/1/bin).

Written here because scipy's spends more time on bookkeeping than these objectives take.
"""

from collections.abc import Callable

import numpy as np

from ...core.arrays import Floats, row_chunks
from ...numerics.kernel.jit import compiled

_STARTING_DRAWS = 400  # random rules, whose best are the first population
_RULES_PER_CALL = 100
_LEAST_MUTATION = 0.4  # each trial draws its mutation factor between this and 0.9
_MUTATION_RANGE = 0.5
_CROSSOVER = 0.9
_DRAWS_PER_TRIAL = 5  # three parents, a coordinate and a mutation factor; then one more per coordinate


def maximise(
    objective: Callable[[Floats], Floats], size: int, *, population: int, generations: int, rng: np.random.Generator
) -> Floats:
    """The best unit vector found, of `size` coordinates with the intercept first. `objective` values many at once."""
    rules = rng.normal(size=(max(_STARTING_DRAWS, population), size))
    rules[:2] = np.outer([1, -1], np.arange(size) == 0)  # treat everybody, and nobody
    rules /= np.linalg.norm(rules, axis=1)[:, None]
    values = np.concatenate([objective(rules[some]) for some in row_chunks(len(rules), _RULES_PER_CALL)])
    best = np.argsort(-values, kind="stable")[:population]
    rules = rules[best]
    values = values[best]
    for _ in range(generations):
        trials = _trials(rules, rng.random((population, _DRAWS_PER_TRIAL + size)))
        trial_values = objective(trials)
        accepted = trial_values >= values  # even ties, so that the population can cross plateaus
        rules[accepted] = trials[accepted]
        values[accepted] = trial_values[accepted]
    return rules[values.argmax()]


@compiled
def _trials(rules: Floats, uniforms: Floats) -> Floats:
    """A challenger of each rule: that rule crossed with a mutant of three random ones, at unit length."""
    population, size = rules.shape
    trials = np.empty((population, size))
    for k in range(population):
        draw = uniforms[k]
        base = int(draw[0] * population)
        one = int(draw[1] * population)
        other = (one + 1 + int(draw[2] * (population - 1))) % population  # never the same as `one`
        always_crossed = int(draw[3] * size)
        squared_norm = 1e-300
        for j in range(size):
            mutation = _LEAST_MUTATION + _MUTATION_RANGE * draw[4]
            mutant = rules[base, j] + mutation * (rules[one, j] - rules[other, j])
            is_crossed = draw[_DRAWS_PER_TRIAL + j] < _CROSSOVER or j == always_crossed
            trials[k, j] = mutant if is_crossed else rules[k, j]
            squared_norm += trials[k, j] ** 2
        for j in range(size):
            trials[k, j] /= np.sqrt(squared_norm)
    return trials
