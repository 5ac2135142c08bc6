"""The steps from the extract to the rows that are analysed. The flow and `blipflow check` share them."""

from dataclasses import dataclass

import pandas as pd

from ...estimators.columns.labels import Label
from ...estimators.core.notes import Result
from ...estimators.core.steps import InMemory, Ref, Runner
from ...estimators.spec.specification import Specification
from ...schemas.own_expectations import Expectation
from ...schemas.plan import Plan
from ...schemas.run import Sizes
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
    filled: dict[str, int]  # how many rows have a value, by column
    table_rows: dict[str, int]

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
        filled={str(name): int(column.count()) for name, column in extract.frame.items()},
        table_rows=extract.table_rows,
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


def eligible_rows(run: Runner, ingested: Ref[Ingested], plan: Plan) -> Ref[Validated]:
    """Run `validate` as the plan asks."""
    validated = run(validate, ingested, plan.specification, plan.expectations, plan.derive, Wanted.by(plan).of_derived)
    plan.require_labelled_columns(ingested.load().header)
    return validated


def sizes_of(ingested: Ingested, validated: Validated) -> Sizes:
    """How large the extract is, by each measure that a fault in making it could lower."""
    flow = validated.flow
    n_eligible = flow.n_in_file - sum(exclusion.rows for exclusion in flow.exclusions)
    return Sizes(rows=flow.n_in_file, eligible=n_eligible, filled=ingested.filled, tables=ingested.table_rows)
