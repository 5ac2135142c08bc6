"""Other origins, units and codings for the same model.

A penalized fit depends on them; a least-squares fit does not.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Floats
from ...data.decision import StageDesign
from ...numerics.kernel import Moments

_SMALLEST_SD = 1e-15


@dataclass(frozen=True)
class Coordinates:
    """The columns that a penalty applies to: rescaled covariates, shifted arms, and their products.

    A column z of the stage's basis becomes (z - mean) / sd, and `arm_shift` is subtracted from each
    arm's indicator.
    """

    stage: StageDesign
    mean: Floats  # one per main effect; 0 for the intercept
    sd: Floats  # one per main effect; 1 for the intercept
    arm_shift: float = 0.0

    @classmethod
    def standardised(cls, stage: StageDesign, moments: Moments, *, centre_arms: bool) -> "Coordinates":
        """Covariates with mean 0 and standard deviation 1 under the weights of `moments`."""
        n_main = stage.layout.n_main
        mean = moments.mean[:n_main]
        mean[0] = 0
        sd = np.maximum(moments.sd[:n_main], _SMALLEST_SD)
        sd[0] = 1
        arm_shift = 1 / stage.n_arms if centre_arms else 0.0
        return cls(stage, mean, sd, arm_shift)

    @classmethod
    def raw(cls, stage: StageDesign) -> "Coordinates":
        """The covariates as the data give them, which undoes the basis's standardisation."""
        basis = stage.basis
        return cls(stage, mean=np.r_[0, -basis.mean / basis.sd], sd=np.r_[1, 1 / basis.sd])

    def express(self, moments: Moments) -> Moments:
        """The stage's moments in these coordinates, with no second pass over the rows."""
        return moments.transformed(self._columns)

    def to_stage(self, coefs: Floats) -> Floats:
        """Rows of coefficients in these coordinates, as coefficients of the stage's own columns.

        A term that is zero here stays exactly zero.
        """
        layout = self.stage.layout
        n_rows = len(coefs)
        rescaled = coefs / self.sd[layout.source]
        main = rescaled[:, : layout.n_main]
        blips = rescaled[:, layout.n_main :].reshape(n_rows, -1, layout.n_blip).copy()
        # Shifting the arms moves part of each blip into the main effects.
        main[:, : layout.n_blip] -= self.arm_shift * blips.sum(axis=1)
        # Centring the covariates moves part of each slope into its intercept.
        main[:, 0] -= main @ self.mean
        blips[:, :, 0] -= blips @ self.mean[: layout.n_blip]
        return np.hstack([main, blips.reshape(n_rows, -1)])

    @cached_property
    def _columns(self) -> Floats:
        """The matrix whose row j gives column j here as a combination of the stage's columns."""
        return self.to_stage(np.eye(self.stage.layout.width))
