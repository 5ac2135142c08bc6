"""What PDR and A-learning share for count and binary outcomes."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Literal

import numpy as np

from ..core.arrays import Floats
from ..data.basis import build_basis
from ..data.cohort import Covariates
from ..data.nonlinear_terms import with_splines
from ..data.stage_design import StageDesign
from ..nuisance.propensity import TreatmentModel
from ..numerics.families import BINOMIAL
from ..numerics.kernel import Glm
from .method import From, Method
from .steps import Steps

ExposureMode = Annotated[Literal["rate", "offset"], From("initial")]

_ROWS_PER_SPLINE_COLUMN = 15


class DiscreteSteps(Steps):
    def __init__(self, decision: StageDesign, seed: int, options: Method, exposure: ExposureMode) -> None:
        super().__init__(decision, seed, options)
        time = decision.cohort.exposure if exposure == "offset" else None
        self.time = np.ones(decision.n) if time is None else time
        self.y, self.offset = decision.y * self.time, np.log(self.time)

    def glm(self, weights: Floats) -> Glm:
        return Glm(self.decision.family, self.decision.design, self.y, weights, self.offset)

    @cached_property
    def treatment_model(self) -> TreatmentModel:
        """For odds ratios, the model of the arm among those without the event (Tchetgen Tchetgen et al. 2010).

        That is not the propensity even in a trial, so it is always fitted.
        """
        decision = self.decision
        model = TreatmentModel.of(decision, self.folds)
        if decision.family is not BINOMIAL:
            return model
        model = replace(
            model,
            weights=decision.outcome_weight * (1 - decision.y),
            clip=None,
            title="treatment model among those without the event",
        )
        return model if model.known is None else replace(model, basis=build_basis(self._flexible()), known=None)

    def _flexible(self) -> Covariates:
        """With a known propensity, all the bend in that model comes from the outcome, so allow for it."""
        decision, known = self.decision, self.decision.stage.known_propensity
        assert known is not None
        values, names = decision.propensity_basis.z[:, 1:], tuple(decision.propensity_basis.names[1:])
        offered = range(len(names))
        if np.ptp(known[1]) > 0:
            values, names = np.column_stack([values, np.log(known[1] / known[0])]), (*names, "propensity")
        plain = Covariates(np.ascontiguousarray(values), names)
        bent, smallest = with_splines(plain, offered), (decision.received @ (1 - decision.y)).min()
        columns = len(offered) + len(bent.all_names) - len(names)  # the covariates and their bends
        return bent if smallest >= _ROWS_PER_SPLINE_COLUMN * columns else plain
