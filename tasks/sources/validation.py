"""Running the plan's expectations. Only counts and row numbers leave Great Expectations' results."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...estimators.core.counts import Parts, Rows, counted, joined
from ...estimators.core.errors import DataError, PlanError, suggestion
from ...estimators.core.notes import Note
from ...estimators.core.numbers import as_numbers
from ...estimators.core.records import Record
from ...estimators.core.refs import InMemory
from ...estimators.data.dataset import Dataset
from ...estimators.data.eligibility import select_eligible
from ...estimators.outcomes.event_coding import require_stated_event
from ...estimators.spec.disclosure import Disclosure
from ...estimators.spec.outcome import ONE_TIME_EACH
from ...estimators.spec.specification import Specification
from ...schemas.expectations import Requirement, requirements
from ...schemas.own_expectations import Expectation
from ..reading import Extract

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


@dataclass(frozen=True, kw_only=True)
class Validated(Dataset):
    """A dataset that has passed its checks, except any whose failure is only a warning."""

    checks: tuple[Check, ...]


def validate_table(extract: Extract, specification: Specification, own: Sequence[Expectation] = ()) -> Validated:
    """The eligible rows, or a `DataError` that lists every failure. `own` are the plan's own expectations."""
    specification.require_known_in_time(extract.header)
    require_stated_event(specification.outcome)
    _refuse_start_stop_columns(extract.header, specification)
    eligible = select_eligible(extract.frame, specification)
    frame = eligible.frame
    if frame.empty:
        reasons = ", ".join(exclusion.reason for exclusion in eligible.flow.exclusions if exclusion.rows)
        raise DataError(f"No rows are left after excluding those {reasons}. Leave out the emptiest columns.")

    required = requirements(frame, extract.header, specification)
    checks = (*_check_requirements(frame, required), *_check_own(frame, own, extract.header))
    failed = [check for check in checks if not check.passed]
    errors = [check for check in failed if check.severity == "error"]
    if errors:
        raise DataError(
            f"The data failed {counted(len(errors), 'check')} (row 1 is the first row under the header):",
            *(part for check in errors for part in ("\n- ", *check.failure)),
            *(f"\n{note.message}" for note in extract.notes),
        )
    warnings = [Note("expectation_failed", failure=check.failure) for check in failed]
    numbers = {needed.column: as_numbers(frame[needed.column]) for needed in required if needed.numbers_as_text}
    return Validated(
        table=InMemory(frame.assign(**numbers)),
        flow=eligible.flow,
        checks=checks,
        notes=(*extract.notes, *eligible.notes, *warnings),
    )


def _refuse_start_stop_columns(header: Sequence[str], specification: Specification) -> None:
    """With no `id` to show the repeats, intervals would be analysed as if each were a patient."""
    outcome = specification.outcome
    if outcome.type != "survival" or outcome.entry or specification.id:
        return
    start = re.sub("stop", "start", outcome.column.casefold())
    if start != outcome.column.casefold() and start in map(str.casefold, header):
        raise DataError(
            f"'{outcome.column}' and '{start}' look like intervals. {ONE_TIME_EACH} If each row is a patient, name "
            "their `data.id`."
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


def _check_requirements(frame: pd.DataFrame, required: list[Requirement]) -> list[Check]:
    # The columns are numbered, as some are derived, and so that users' names need no escaping.
    columns = {f"c{k}": needed.values for k, needed in enumerate(required) if needed.values is not None}
    suite = [(needed.expectation, {"column": f"c{k}"} | needed.arguments) for k, needed in enumerate(required)]
    results = _run_suite(pd.DataFrame(columns, frame.index, copy=False), suite)
    return [_check(needed, result, "error") for needed, result in zip(required, results, strict=True)]


def _check_own(frame: pd.DataFrame, own: Sequence[Expectation], header: list[str]) -> list[Check]:
    results = _run_suite(frame, [(str(item.type).title().replace("_", ""), item.kwargs) for item in own])
    pairs = zip(own, results, strict=True)
    return [_check(_described(item, header), result, item.severity or "error") for item, result in pairs]


def _described(item: Expectation, header: list[str]) -> Requirement:
    """How to word the failure of one of the plan's own expectations."""
    absent = [name for name in item.columns if name not in header]
    fault = "is not a column" if absent else f"fails {item.type}"
    remedy = suggestion(absent[0], header).strip() if absent else "That is one of the plan's `expectations`."
    return Requirement(
        "', '".join(absent or item.columns) or "the table", str(item.type), fault, remedy, None, str(item.type)
    )


def _run_suite(frame: pd.DataFrame, expectations: list[tuple[str, dict[str, Any]]]) -> list[Any]:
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


def _check(requirement: Requirement, result: Any, severity: str) -> Check:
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
