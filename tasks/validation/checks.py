"""Running expectations. Only counts and row numbers leave Great Expectations' results."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ...estimators.columns.faults import Fault
from ...estimators.core.errors import Parts, PlanError, Rows, joined, suggestion
from ...estimators.core.steps import Record
from ...estimators.spec.disclosure import Disclosure
from ...schemas.expectations import Requirement

_ROWS_NAMED = 10


@dataclass(frozen=True, kw_only=True)
class Check(Record):
    """One expectation, and how the data met it."""

    column: str
    check: str
    expectation: str
    severity: str
    passed: bool
    failing: Rows
    fault: str  # follows the column's name
    remedy: str

    @property
    def failure(self) -> Parts:
        """The message for a failure."""
        where = (" in ", self.failing) if self.failing.count else ()
        stop = "" if self.fault.endswith("?") else "."
        return f"'{self.column}' {self.fault}", *where, f"{stop} {self.remedy}".rstrip()

    @classmethod
    def of_fault(cls, fault: Fault) -> Self:
        """The check that a column's entries can be read."""
        rows = np.flatnonzero(fault.rows) + 1
        return cls(
            column=fault.column,
            check="type",
            expectation="(readable)",
            severity="error",
            passed=not len(rows),
            failing=Rows(len(rows), row_numbers=tuple(rows[:_ROWS_NAMED].tolist())),
            fault=fault.problem,
            remedy=fault.remedy,
        )


def checks_table(checks: Sequence[Check], disclosure: Disclosure) -> pd.DataFrame:
    """One row per check, with small counts and their row numbers suppressed."""
    table = pd.DataFrame({
        "column": [check.column for check in checks],
        "check": [check.check for check in checks],
        "expectation": [check.expectation for check in checks],
        "passed": [check.passed for check in checks],
        "failing_rows": [check.failing.count for check in checks],
        "row_numbers": ["" if disclosure.small(check.failing.count) else check.failing.listing for check in checks],
        "message": ["" if check.passed else joined(disclosure.suppressed(check.failure)) for check in checks],
        "severity": [check.severity for check in checks],
    })  # fmt: skip
    return disclosure.blank(table, failing_rows=disclosure.small(table["failing_rows"]))


def check_requirements(frame: pd.DataFrame, required: list[Requirement]) -> list[Check]:
    """How the data meet what the plan implies."""
    # The columns are numbered, as some are derived, and so that users' names need no escaping.
    columns = {f"c{k}": needed.values for k, needed in enumerate(required) if needed.values is not None}
    suite = [(needed.expectation, {"column": f"c{k}"} | needed.arguments) for k, needed in enumerate(required)]
    results = run_suite(pd.DataFrame(columns, frame.index, copy=False), suite)
    return [check_of(needed, result, "error") for needed, result in zip(required, results, strict=True)]


def run_suite(frame: pd.DataFrame, expectations: list[tuple[str, dict[str, Any]]]) -> list[Any]:
    """One result for each expectation, given by its class's name and its arguments."""
    if not expectations:
        return []
    import great_expectations as gx  # takes seconds, which a cached run never pays
    from great_expectations.data_context.types.base import ProgressBarsConfig
    from great_expectations.exceptions.exceptions import GreatExpectationsError

    logging.getLogger(ProgressBarsConfig.__module__).setLevel(logging.ERROR)  # it announces temporary folders
    classes = {name.lower(): name for name in dir(gx.expectations)}
    built = []
    for k, (name, arguments) in enumerate(expectations):
        # Loading a suite would drop an unknown expectation and pass, so each is built by hand.
        if name.lower() not in classes:
            raise PlanError(f"Great Expectations has no expectation {name}.{suggestion(name, classes.values())}")
        try:
            built.append(getattr(gx.expectations, classes[name.lower()])(**arguments | {"meta": {"position": k}}))
        except (ValueError, TypeError, GreatExpectationsError) as error:
            raise PlanError(f"The arguments of {name} are at fault: {' '.join(str(error).split())}") from None
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    asset = context.data_sources.add_pandas("registry").add_dataframe_asset("extract")
    # The index must have no name: with one, results would give each failing row's value beside its number.
    batch = asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": frame.rename_axis(None)})
    detail: Any = {"result_format": "SUMMARY", "partial_unexpected_count": _ROWS_NAMED}
    outcome: Any = batch.validate(gx.ExpectationSuite("plan", expectations=built), result_format=detail)
    context.data_sources.delete("registry")  # the context is a global, and would keep the table in memory
    by_position = {result.expectation_config.meta["position"]: result for result in outcome.results}
    return [by_position[k] for k in range(len(built))]


def check_of(requirement: Requirement, result: Any, severity: str) -> Check:
    """A check from a result of Great Expectations."""
    count = int(result.result.get("unexpected_count") or 0)
    first_rows = result.result.get("partial_unexpected_index_list") or []
    return Check(
        column=requirement.column,
        check=requirement.check,
        expectation=requirement.expectation,
        severity=severity,
        passed=bool(result.success),
        failing=Rows(count, row_numbers=tuple(row for row in first_rows if isinstance(row, int))),
        fault=requirement.fault,
        remedy=requirement.remedy,
    )
