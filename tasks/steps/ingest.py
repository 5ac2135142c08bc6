"""The steps that turn the input file into a validated cohort."""

from ...estimators.core.notes import Result
from ...estimators.data.eligibility import Eligible
from ...estimators.pipeline import preparation
from ...estimators.spec.specification import Specification
from ...schemas.own_expectations import Expectation
from ..reading import Extract, Wanted
from ..sources.source import Source
from ..sources.validation import validate_table
from ..storage.store import Files, Store


def ingest(store: Store, source: Source, wanted: Wanted) -> Files:
    extract = source.read(wanted)
    notes = store.put_record(Result(notes=extract.notes))
    return {"data": store.put_frame(extract.frame), "header": store.put_json(extract.header), "notes": notes}


def validate(store: Store, files: Files, specification: Specification, own: tuple[Expectation, ...]) -> Files:
    extract = Extract(store.frame(files["data"]), store.json(files["header"]), store.record(files["notes"]).notes)
    result = validate_table(extract, specification, own)
    return _store_cohort(store, result) | {"validation": store.put_frame(result.checks)}


def prepare(store: Store, cohort: Files, specification: Specification, seed: int) -> Files:
    eligible = Eligible(store.frame(cohort["data"]), store.frame(cohort["cohort"]), store.record(cohort["notes"]).notes)
    return cohort | _store_cohort(store, preparation.prepare(eligible, specification, seed))


def _store_cohort(store: Store, eligible: Eligible) -> Files:
    return {
        "data": store.put_frame(eligible.frame, index=True),
        "cohort": store.put_frame(eligible.flow),
        "notes": store.put_record(Result(notes=eligible.notes)),
    }
