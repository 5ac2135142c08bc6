"""The rule of a finished analysis as plain data, which is what rule.json holds."""

import numpy as np

from ..numerics.sandwich import cluster_df, critical_value
from ..rules.expectation import StoredExpectation
from ..rules.rule import Rule
from ..rules.stage_rule import StageRule
from ..spec.specification import Specification
from ..terms.regions import with_levels_of
from .results import Results
from .sharing.expectation import Recoded
from .sharing.precision import StagePatients


def stored_rule(results: Results, specification: Specification | None) -> Rule:
    """Every stage's rule, with what is needed to apply it to new patients."""
    lags = specification.lags(()) if specification and specification.time else []
    return Rule(
        method=results.method.options.name,
        variant=results.method.options.variant,
        outcome=results.cohort.outcome.declared,
        scale=results.scale,
        id=specification.id if specification else None,
        time=specification.time if specification else None,
        lags=tuple(lags),
        verdict=results.verdict.name,
        stages=tuple(_stage_rule(results, index) for index in range(len(results.stages))),
    )


def _stage_rule(results: Results, index: int) -> StageRule:
    """One decision's rule, which keeps only the terms that it uses."""
    stage, refit = results.cohort.stages[index], results.stages[index].fit
    model = results.prognoses[index]
    if model and not results.is_shared:  # even an exact rule gives away no patient by itself
        model = Recoded(model, StagePatients(results.design(index))).without_thin_terms()
    critical = float(critical_value(results.inference.level, cluster_df(results.cohort.sampling.cluster)))
    used = np.flatnonzero(refit.selected_terms[:, 1:].any(axis=0))
    blip = refit.blip.with_thresholds_as_terms().restricted_to(used)
    encoding = stage.encoding.with_thresholds(refit.blip.thresholds).subset(used)
    regions = tuple(found.region for found in results.stages[index].overlap.unsupported)
    # A category that leaves its patients one arm needs no coefficient, so it may have been trimmed away.
    decisive = [region for region in regions if len(region.conditions) == 1 and len(stage.arms) == 2]
    return StageRule(
        treatment=stage.treatment,
        arms=stage.arms,
        encoding=with_levels_of(decisive, encoding),
        coefficients=None if blip.coef is None else blip.coef.tolist(),
        curve=None if blip.curve is None else blip.curve.to_json(),
        cutoff=0.0 if refit.blip.absolute else blip.cutoff,
        least_benefit=refit.blip.cutoff if refit.blip.absolute else None,
        expectation=model
        and StoredExpectation.of(model, stage.sources.encoding, critical, decides=bool(refit.blip.absolute)),
        unsupported=regions,
        unproven=blip.unproven,
    )
