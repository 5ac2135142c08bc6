"""What PDR and A-learning share for count and binary outcomes."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Literal

import numpy as np

from ..core.arrays import Floats
from ..data.basis import build_basis
from ..data.covariates import Covariates
from ..data.nonlinear_terms import with_splines
from ..data.stage_design import StageDesign
from ..nuisance.propensity import TreatmentModel
from ..numerics.families import BINOMIAL
from ..numerics.kernel import Glm
from ..outcomes import CountOutcome
from .options import From, OptionsT
from .steps import Steps

ExposureMode = Annotated[Literal["rate", "offset"], From("initial")]

_ROWS_PER_SPLINE_COLUMN = 15


class DiscreteSteps(Steps[OptionsT]):
    def __init__(self, options: OptionsT, stage: StageDesign, seed: int, exposure: ExposureMode) -> None:
        super().__init__(options, stage, seed)
        time = stage.outcome.exposure if exposure == "offset" and isinstance(stage.outcome, CountOutcome) else None
        self.time = np.ones(stage.n_rows) if time is None else time
        self.y, self.offset = stage.y * self.time, np.log(self.time)

    def glm(self, weights: Floats) -> Glm:
        return Glm(self.stage.family, self.stage.design, self.y, weights, self.offset)

    @cached_property
    def treatment_model(self) -> TreatmentModel:
        """For odds ratios, the model of the arm among those without the event (Tchetgen Tchetgen et al. 2010).

        That is not the propensity even in a trial, so it is always fitted.
        """
        stage = self.stage
        model = self.propensity_model
        if stage.family is not BINOMIAL:
            return model
        model = replace(
            model,
            weights=stage.outcome_weight * (1 - stage.y),
            clip=None,
            title="treatment model among those without the event",
        )
        return model if model.known is None else replace(model, basis=build_basis(self._flexible()), known=None)

    def _flexible(self) -> Covariates:
        """With a known propensity, all the bend in that model comes from the outcome, so allow for it."""
        stage, known = self.stage, self.stage.data.known_propensity
        assert known is not None
        values, names = stage.propensity_basis.z[:, 1:], tuple(stage.propensity_basis.names[1:])
        offered = range(len(names))
        if np.ptp(known[1]) > 0:
            values, names = np.column_stack([values, np.log(known[1] / known[0])]), (*names, "propensity")
        plain = Covariates(np.ascontiguousarray(values), names)
        bent, smallest = with_splines(plain, offered), (stage.received @ (1 - stage.y)).min()
        columns = len(offered) + len(bent.all_names) - len(names)  # the covariates and their bends
        return bent if smallest >= _ROWS_PER_SPLINE_COLUMN * columns else plain
