"""Which covariates pdWOLS's pilot estimate uses, when the data are too wide for them all.

A lasso alone drops many a true modifier, which must compete with every noise column on equal terms.
So it only nominates covariates. They are then eliminated whole, the weakest first.
"""

import numpy as np

from ...core.arrays import Flags, Floats, Ints
from ...data.decision import Layout
from ...numerics.kernel import Moments, elastic_net_path
from ...numerics.kernel.loops import unaliased_columns

_NOISE_UPDATES = 8  # how often the lasso is refitted with a new estimate of the noise
_ROWS_PER_NOMINATED_COLUMN = 4


def screen(layout: Layout, moments: Moments, free: Flags, n_effective: float) -> Flags:
    """The coefficients to keep: the `free` ones, and all those of each covariate that matters."""
    nominees = _nominate(layout, moments, free, n_effective)
    offered = free | np.isin(layout.source, nominees)
    kept = unaliased_columns(moments.gram, offered, jointly=True)

    # What BIC adds for a whole covariate: its main effect and its interactions.
    penalty_per_covariate = layout.n_arms * np.log(n_effective) + np.log(layout.width)
    while (kept & ~free).any():
        covariates = np.unique(layout.source[kept & ~free])
        reduced = [kept & (free | (layout.source != covariate)) for covariate in covariates]
        reduced_losses = [moments.losses(moments.solve(support)) for support in reduced]
        weakest = int(np.argmin(reduced_losses))
        loss = _floored(moments.losses(moments.solve(kept)), moments)
        loss_without_weakest = _floored(reduced_losses[weakest], moments)
        if n_effective * np.log(loss_without_weakest / loss) > penalty_per_covariate:
            break
        kept = reduced[weakest]
    return kept


def _nominate(layout: Layout, moments: Moments, free: Flags, n_effective: float) -> Ints:
    """The basis columns of the strongest covariates, in a lasso whose λ is scaled to the noise."""
    factors = np.where(free, 0.0, moments.sd)
    coef = moments.solve(free)
    for _ in range(_NOISE_UPDATES):
        residual_sd = np.sqrt(2 * _floored(moments.losses(coef), moments))
        # Half of the universal threshold.
        penalty = 0.5 * residual_sd * np.sqrt(2 * np.log(layout.width) / n_effective)
        coef = elastic_net_path(moments, factors, np.array([penalty]), tolerance=1e-4).coefs[0]

    strength = np.bincount(layout.source, np.abs(coef) * factors)
    most_nominees = max(int(n_effective) // (_ROWS_PER_NOMINATED_COLUMN * layout.n_arms), 1)
    strongest = np.argsort(-strength)[:most_nominees]
    return strongest[strength[strongest] > 0]


def _floored(loss: Floats, moments: Moments) -> float:
    """A loss kept above rounding error, so that even a perfect fit's is positive."""
    return max(float(loss), 1e-12 * moments.squares / moments.weight)
