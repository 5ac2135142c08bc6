"""The steps from the extract to the rows that are analysed. The flow and `blipflow check` share them."""

from dataclasses import dataclass

import pandas as pd

from ...estimators.core.notes import Result
from ...estimators.core.refs import InMemory, Ref
from ...estimators.core.runner import Runner
from ...estimators.data.dataset import Dataset
from ...estimators.pipeline import order
from ...estimators.spec.specification import Specification
from ...schemas.own_expectations import Expectation
from ...schemas.plan import Plan
from ..reading import Extract, Wanted
from ..sources.source import Source
from ..sources.validation import Validated, validate_table


@dataclass(frozen=True)
class Ingested(Result):
    """The plan's columns as they were read, and the names of all the file's columns."""

    table: Ref[pd.DataFrame]
    header: tuple[str, ...]


def ingest(source: Source, wanted: Wanted) -> Ingested:
    """Read the plan's columns from the extract, and clean them."""
    extract = source.read(wanted)
    return Ingested(InMemory(extract.frame), tuple(extract.header), notes=extract.notes)


def validate(ingested: Ref[Ingested], specification: Specification, expectations: tuple[Expectation, ...]) -> Validated:
    """Apply the plan's exclusions, and check the remaining rows with Great Expectations."""
    read = ingested.load()
    return validate_table(Extract(read.table.load(), list(read.header), read.notes), specification, expectations)


def validate_and_prepare(run: Runner, ingested: Ref[Ingested], plan: Plan) -> Ref[Dataset]:
    """The rows to analyse: validated, then imputed and trimmed if the plan asks."""
    validated = run(validate, ingested, plan.specification, plan.expectations)
    plan.require_labelled_columns(ingested.load().header)
    return order.prepare(run, validated, plan.settings)
