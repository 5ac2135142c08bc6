"""The Python face of a method: its options, the outcome's type and direction, and `fit`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Unpack

import pandas as pd
from pydantic import Field

from ..core.errors import BlipflowWarning, PlanError, suggestion
from ..core.options import Inference, Options, plan_errors
from ..core.threads import one_thread
from ..data.build import build_cohort
from ..data.eligibility import select_eligible
from ..methods.method import Method
from ..pipeline.preparation import needs_preparing, prepare
from ..results.fit import Fit
from ..results.results import run_analysis
from ..rules.rule import Table
from ..spec.specification import Better, OutcomeType, Specification
from .inputs import CohortOptions, FitOptions, Gatherer, Stage, StageOptions, Vector

_NO_RESAMPLING = Inference(bootstrap=0, folds=0, split=False)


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
        **options: Unpack[FitOptions],
    ) -> Fit:
        """Estimate the rule from outcomes `y` and treatments `a`.

        modifiers: candidates for the rule. Text and categorical columns are categories.
        confounders: adjusted for, never in the rule.
        options: see `StageOptions` and `CohortOptions`.
        """
        given: dict[str, Any] = dict(options)
        own = {name: given.pop(name) for name in StageOptions.__annotations__ if name in given}
        return self._fit(y, [Stage(a, modifiers=modifiers, confounders=confounders, **own)], given)

    def fit_stages(self, y: Vector, stages: Sequence[Stage], **options: Unpack[CohortOptions]) -> Fit:
        """Estimate a rule for each of several decisions, given in order. Every input has one row per patient."""
        return self._fit(y, stages, dict(options))

    def _fit(self, y: Vector, stages: Sequence[Stage], options: dict[str, Any]) -> Fit:
        assert isinstance(self, Method)
        for name in set(options) - set(CohortOptions.__annotations__):
            raise PlanError(f"`fit` has no argument '{name}'.{suggestion(name, FitOptions.__annotations__)}")
        inputs = Gatherer()
        plans = [inputs.stage(stage, f" {k}" if len(stages) > 1 else "") for k, stage in enumerate(stages, 1)]
        outcome = {"column": inputs.vector(y, "outcome"), "type": self.outcome, "better": self.better}
        outcome |= {role: inputs.vector(options.get(role), role) for role in ("exposure", "event")}
        parts = {role: inputs.vector(options.get(role), role) for role in ("id", "time", "cluster", "weight")}
        outcome, missing = outcome | {"horizon": options.get("horizon")}, options.get("missing", "stop")
        specification = Specification.parse(parts | {"outcome": outcome, "stages": plans, "missing": missing})
        settings = _NO_RESAMPLING if options.get("inference") is None else Inference.parse(options["inference"])
        self.check(specification)

        with one_thread():
            table, notes = inputs.frame, ()
            if needs_preparing(specification) or "drop" in specification.missing.model_dump().values():
                frame = pd.DataFrame({name: column.array for name, column in inputs.columns.items()})
                prepared = prepare(select_eligible(frame, specification), specification, self.seed)
                table, notes = prepared.frame, prepared.notes
            cohort = build_cohort(table, specification, self.baseline_form)
            pairs = zip(cohort.stages, stages, strict=True)
            cohort = replace(
                cohort, stages=tuple(replace(data, learner=given.propensity_learner) for data, given in pairs)
            )
            self.check_cohort(cohort)
            results = run_analysis(self, cohort, settings, self.seed, options.get("outcome_learner"))
        fit = Fit(results, specification, notes)
        for note in fit.warnings:
            warnings.warn(str(note), BlipflowWarning, stacklevel=3)
        return fit
