"""The Python face of a method: its options, the outcome's type and direction, and `fit`."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field

from .building import build_cohort
from .errors import BlipflowWarning
from .fit import Fit
from .inputs import Gatherer, Stage, Vector
from .labels import Label
from .method import Method
from .options import Inference, Options, plan_errors
from .results import run_analysis
from .rule import Table
from .specification import Better, OutcomeType, Specification
from .threads import one_thread

_NO_RESAMPLING = Inference(bootstrap=0, folds=0)


class Estimator(Options):
    outcome: OutcomeType
    """The kind of outcome."""

    better: Better
    """Whether a higher or a lower outcome is better for the patient."""

    seed: Annotated[int, Field(ge=0)] = 1
    """Seeds every fold and resample."""

    if not TYPE_CHECKING:  # type checkers keep the signature that the fields imply

        def __init__(self, **options: Any) -> None:
            with plan_errors():
                super().__init__(**options)

    def fit(
        self,
        y: Vector,
        a: Vector,
        modifiers: Table | None = None,
        confounders: Table | None = None,
        *,
        forced: Sequence[str] = (),
        reference: Label | None = None,
        propensity: float | Vector | None = None,
        propensity_terms: Table | None = None,
        propensity_learner: Any = None,
        exposure: Vector | None = None,
        event: Vector | None = None,
        horizon: float | None = None,
        cluster: Vector | None = None,
        id: Vector | None = None,
        time: Vector | None = None,
        inference: Inference | Mapping[str, Any] | None = None,
    ) -> Fit:
        """Estimate the rule from outcomes `y` and treatments `a`.

        modifiers: candidates for the rule. Text and categorical columns are categories.
        confounders: adjusted for, never in the rule.
        forced: names of modifiers that stay in the rule.
        reference: the arm that others are compared with. Default: the lowest number, the first
            category of a categorical, or the commonest text label.
        propensity: the known probability of treatment, as one number or one per row.
        propensity_terms: covariates of the propensity model. Default: modifiers and confounders.
        propensity_learner: "logistic", "lasso", "splines", "boosting", or a scikit-learn classifier.
        exposure: follow-up time, for counts.
        event, horizon: for survival, 1 where y is the time of an event, and the time up to which means are taken.
        cluster: rows that share a value are not independent.
        id, time: with one row per visit, the patient and the visit's number, time or date.
        inference: a plan's `inference` section. Without it there is no bootstrap and no value.
        """
        stage = Stage(
            a,
            modifiers=modifiers,
            confounders=confounders,
            forced=forced,
            reference=reference,
            propensity=propensity,
            propensity_terms=propensity_terms,
            propensity_learner=propensity_learner,
        )
        return self.fit_stages(
            y,
            [stage],
            exposure=exposure,
            event=event,
            horizon=horizon,
            cluster=cluster,
            id=id,
            time=time,
            inference=inference,
        )

    def fit_stages(
        self,
        y: Vector,
        stages: Sequence[Stage],
        *,
        exposure: Vector | None = None,
        event: Vector | None = None,
        horizon: float | None = None,
        cluster: Vector | None = None,
        id: Vector | None = None,
        time: Vector | None = None,
        inference: Inference | Mapping[str, Any] | None = None,
    ) -> Fit:
        """Estimate a rule for each of several decisions, given in order. Every input has one row per patient."""
        assert isinstance(self, Method)
        inputs = Gatherer()
        plans = [inputs.stage(stage, f" {k}" if len(stages) > 1 else "") for k, stage in enumerate(stages, 1)]
        outcome = {"column": inputs.vector(y, "outcome"), "type": self.outcome, "better": self.better}
        outcome |= {
            "exposure": inputs.vector(exposure, "exposure"),
            "event": inputs.vector(event, "event"),
            "horizon": horizon,
        }
        parts = {"outcome": outcome, "stages": plans, "cluster": inputs.vector(cluster, "cluster")}
        parts |= {"id": inputs.vector(id, "id"), "time": inputs.vector(time, "time")}
        specification = Specification.parse(parts)
        settings = _NO_RESAMPLING if inference is None else Inference.parse(inference)
        self.check(specification)
        cohort = build_cohort(inputs.frame, specification, self.baseline_form)
        learners = zip(cohort.stages, stages, strict=True)
        cohort = replace(
            cohort, stages=tuple(replace(data, learner=given.propensity_learner) for data, given in learners)
        )
        self.check_cohort(cohort)
        with one_thread():
            fit = Fit(run_analysis(self, cohort, settings, self.seed))
        for note in fit.warnings:
            warnings.warn(str(note), BlipflowWarning, stacklevel=2)
        return fit
