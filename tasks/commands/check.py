"""Everything that can be refused before fitting, without Prefect or a cache."""

from dataclasses import replace

from ...estimators.core.notes import Note
from ...estimators.data.build import build_cohort
from ...estimators.data.stage_design import StageDesign
from ...estimators.nuisance.overlap import assess_overlap
from ...estimators.pipeline.preparation import prepare
from ...estimators.results.results import stage_notes
from ...schemas.plan import Plan
from ..reading import Wanted
from ..sources.source import open_source
from ..sources.validation import Validated, validate_table


def check_plan(plan: Plan) -> tuple[Validated, tuple[Note, ...]]:
    """The validated data, and the warnings that a run would start with."""
    specification = plan.specification
    with open_source(plan.data) as source:
        extract = source.read(Wanted.by(plan))
    validated = validate_table(extract, specification, plan.expectations)
    plan.require_labelled_columns(extract.header)
    prepared = prepare(validated, specification, plan.seed)
    validated = replace(validated, frame=prepared.frame, flow=prepared.flow, notes=prepared.notes)
    cohort = build_cohort(validated.frame, specification, plan.method.baseline_form)
    for method in (plan.method, *plan.compare):
        method.check_cohort(cohort)
    notes = [
        stage_notes(cohort, k, assess_overlap(StageDesign(cohort, k), plan.seed)) for k in range(len(cohort.stages))
    ]
    return validated, (*validated.notes, *(note for stage in notes for note in stage))
