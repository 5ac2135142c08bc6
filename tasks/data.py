"""Tasks that turn the input file into a validated cohort."""

from dataclasses import dataclass
from functools import lru_cache

from ..estimators.building import build_cohort
from ..estimators.cohort import Cohort
from ..estimators.enrichment import Baseline
from ..estimators.records import Result
from ..estimators.specification import Specification
from ..schemas.plan import Missing, Plan
from .caching import cached_task
from .reading import Wanted
from .source import Source
from .store import Files, Ref, Store
from .validation import validate_table


@dataclass(frozen=True)
class Patients:
    """A cohort by reference."""

    data: Ref
    specification: Specification
    baseline: Baseline

    @classmethod
    def of(cls, cohort: Files, plan: Plan) -> "Patients":
        return cls(cohort["data"], plan.specification, plan.method.baseline_form)


@lru_cache(maxsize=1)
def load_cohort(store: Store, patients: Patients) -> Cohort:
    return build_cohort(store.frame(patients.data), patients.specification, patients.baseline)


@cached_task
def ingest(store: Store, source: Source, wanted: Wanted) -> Files:
    frame, header = source.read(wanted)
    return {"data": store.put_frame(frame), "header": store.put_json(header)}


@cached_task
def validate(store: Store, extract: Files, specification: Specification, missing: Missing) -> Files:
    result = validate_table(store.frame(extract["data"]), store.json(extract["header"]), specification, missing)
    return {
        "data": store.put_frame(result.frame, index=True),
        "cohort": store.put_frame(result.flow),
        "validation": store.put_frame(result.checks),
        "notes": store.put_record(Result(notes=result.notes)),
    }
