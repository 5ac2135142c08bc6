"""Other origins, units and codings for the same model. A penalty depends on them; a least-squares fit does not."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Floats
from ...data.stage_design import StageDesign
from ...numerics.kernel import Moments


@dataclass(frozen=True)
class Coordinates:
    """Columns u = (z - mean) / sd, each arm's indicator less `shift`, and their products."""

    stage: StageDesign
    mean: Floats
    sd: Floats
    shift: float = 0.0

    @classmethod
    def standardised(cls, stage: StageDesign, moments: Moments, centre_arms: bool) -> "Coordinates":
        mean, sd = moments.mean[: stage.layout.n_main], np.maximum(moments.sd[: stage.layout.n_main], 1e-15)
        mean[0], sd[0] = 0, 1
        return cls(stage, mean, sd, centre_arms / stage.n_arms)

    @classmethod
    def raw(cls, stage: StageDesign) -> "Coordinates":
        """The covariates as the data give them."""
        basis = stage.basis
        return cls(stage, np.r_[0, -basis.mean / basis.sd], np.r_[1, 1 / basis.sd])

    def express(self, moments: Moments) -> Moments:
        """The decision's moments in these coordinates, with no second pass over the rows."""
        return moments.transformed(self._columns)

    @cached_property
    def _columns(self) -> Floats:
        return self.to_decision(np.eye(self.stage.layout.width))

    def to_decision(self, coefs: Floats) -> Floats:
        """Rows of coefficients in the decision's own layout. A term that is zero here stays exactly zero."""
        stage = self.stage
        q, m = stage.layout.n_main, stage.layout.n_blip
        coefs = coefs / self.sd[stage.layout.source]
        main, blips = coefs[:, :q], coefs[:, q:].reshape(len(coefs), -1, m).copy()
        main[:, :m] -= self.shift * blips.sum(axis=1)
        main[:, 0] -= main @ self.mean
        blips[:, :, 0] -= blips @ self.mean[:m]
        return np.hstack([main, blips.reshape(len(coefs), -1)])
