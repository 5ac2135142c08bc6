"""The steps from the extract to the rows that are analysed. The flow and `blipflow check` share them."""

from dataclasses import dataclass

import pandas as pd

from ...estimators.columns.labels import Label
from ...estimators.core.notes import Result
from ...estimators.core.refs import InMemory, Ref
from ...estimators.core.runner import Runner
from ...estimators.data.dataset import Dataset
from ...estimators.pipeline import order
from ...estimators.spec.specification import Specification
from ...schemas.own_expectations import Expectation
from ...schemas.plan import Plan
from ..reading import Extract, Wanted
from ..sources.joining import Join
from ..sources.source import Source
from ..validation import Validated, validate_table


@dataclass(frozen=True)
class Ingested(Result):
    """An `Extract`, as the cache holds it."""

    table: Ref[pd.DataFrame]
    header: tuple[str, ...]
    codes: Ref[pd.DataFrame]
    labels: dict[str, tuple[tuple[Label, str], ...]]
    missing: dict[str, tuple[tuple[Label, Label], ...]]
    worded: tuple[str, ...]

    @property
    def extract(self) -> Extract:
        """The columns as they were read."""
        labels = {name: dict(pairs) for name, pairs in self.labels.items()}
        return Extract(
            self.table.load(), list(self.header), self.notes, self.codes.load(), labels, self.missing, self.worded
        )


def ingest(source: Source | Join, wanted: Wanted) -> Ingested:
    """Read the plan's columns from the extract, and clean them."""
    extract = source.read(wanted)
    return Ingested(
        table=InMemory(extract.frame),
        header=tuple(extract.header),
        codes=InMemory(extract.codes),
        labels={name: tuple(words.items()) for name, words in extract.labels.items()},
        missing=extract.missing,
        worded=extract.worded,
        notes=extract.notes,
    )


def validate(
    ingested: Ref[Ingested],
    specification: Specification,
    expectations: tuple[Expectation, ...],
    derive: dict[str, str],
    uses: Wanted,
) -> Validated:
    """Derive columns, apply the plan's exclusions, and check the remaining rows with Great Expectations."""
    return validate_table(ingested.load().extract, specification, expectations, derive, uses)


def validate_and_prepare(run: Runner, ingested: Ref[Ingested], plan: Plan) -> Ref[Dataset]:
    """The rows to analyse: validated, then imputed and trimmed if the plan asks."""
    validated = run(validate, ingested, plan.specification, plan.expectations, plan.derive, Wanted.by(plan).of_derived)
    plan.require_labelled_columns(ingested.load().header)
    return order.prepare(run, validated, plan.settings)
