"""The kernel pilot: a Nadaraya-Watson smooth within an arm, over continuous and categorical covariates.

It averages over at most 1,000 anchor rows, so its cost is linear in the number of patients.
"""

import numpy as np

from ...core.arrays import Flags, Floats, Ints

MULTIPLES = 0.25, 0.35, 0.5, 0.7, 1, 1.4, 2, 4
_ANCHORS = 1000


def smooth(
    z: Floats, categorical: Flags, values: Floats, members: Ints, multiple: float | None
) -> tuple[Floats, float]:
    """Every row's prediction from the `members` (in random order), and the bandwidth's multiple."""
    anchors, continuous = members[:_ANCHORS], z[:, ~categorical] * np.sqrt(1 - 1 / len(z))
    signs, rate = np.sign(z[:, categorical]), len(anchors) ** (-1 / (4 + continuous.shape[1]))

    def distances(rows: Ints) -> tuple[Floats, Floats]:
        left, right = continuous[rows], continuous[anchors]
        squares = (left**2).sum(axis=1)[:, None] + (right**2).sum(axis=1) - 2 * left @ right.T
        return squares, (signs.shape[1] - signs[rows] @ signs[anchors].T) / 2

    def log_weights(squares: Floats, mismatches: Floats, multiple: float) -> Floats:
        width = (multiple * rate) ** 2
        return mismatches * np.log(min(1, width)) - squares / (2 * width)

    def average(logs: Floats, own_log: Floats, own: Floats) -> Floats:
        top = np.maximum(logs.max(axis=1), own_log)
        weights, own_weight = np.exp(logs - top[:, None]), np.exp(own_log - top)
        return (weights @ values[anchors] + own_weight * own) / (weights.sum(axis=1) + own_weight)

    if multiple is None:
        squares, mismatches = distances(anchors)
        np.fill_diagonal(squares, np.inf)
        nobody = np.full(len(anchors), -np.inf)
        errors = [
            values[anchors] - average(log_weights(squares, mismatches, c), nobody, values[anchors]) for c in MULTIPLES
        ]
        multiple = MULTIPLES[int(np.argmin((np.array(errors) ** 2).sum(axis=1)))]
    # A member that is no anchor still counts for itself, as one among all the members.
    own_log = np.full(len(z), -np.inf)
    own_log[members[_ANCHORS:]] = np.log(len(anchors) / len(members))
    blocks = np.array_split(np.arange(len(z)), len(z) // 500 + 1)
    return np.concatenate(
        [average(log_weights(*distances(rows), multiple), own_log[rows], values[rows]) for rows in blocks]
    ), multiple
