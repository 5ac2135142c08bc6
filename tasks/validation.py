"""Running the plan's expectations. Only counts and row numbers leave Great Expectations' results."""

import logging
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..estimators.building import as_numbers
from ..estimators.eligibility import Eligible, select_eligible
from ..estimators.errors import DataError, counted
from ..estimators.specification import Specification
from ..schemas.expectations import Requirement, requirements

_ROWS_NAMED = 10


@dataclass(frozen=True)
class Validated(Eligible):
    checks: pd.DataFrame


def validate_table(frame: pd.DataFrame, header: list[str], specification: Specification) -> Validated:
    """The eligible rows, or a `DataError` that lists every failure."""
    specification.require_known_in_time(header)
    eligible = select_eligible(frame, specification)
    if eligible.frame.empty:
        steps = ", ".join(eligible.flow["step"][eligible.flow["excluded"] > 0])
        raise DataError(f"No rows are left after excluding those {steps}. Leave out the emptiest columns.")
    wanted = requirements(eligible.frame, header, specification)
    checks = pd.DataFrame(map(_row, wanted, _run_suite(wanted, eligible.frame.index.rename(None))))
    if len(failures := checks.loc[~checks["passed"], "message"]):
        raise DataError(
            f"The data failed {counted(len(failures), 'check')} (row 1 is the first row under the header):\n"
            + "\n".join(f"- {message}" for message in failures)
        )
    # Text that passed as numbers becomes numbers.
    texts = [r.column for r in wanted if r.check == "type" and r.expectation.endswith("Regex")]
    frame = eligible.frame.assign(**{name: as_numbers(eligible.frame[name]) for name in texts})
    return Validated(frame, eligible.flow, eligible.notes, checks)


def _run_suite(wanted: list[Requirement], index: pd.Index) -> list[Any]:
    import great_expectations as gx  # takes seconds, which a cached run never pays
    from great_expectations.data_context.types.base import ProgressBarsConfig

    logging.getLogger(ProgressBarsConfig.__module__).setLevel(logging.ERROR)  # it announces temporary folders
    # The index has no name: with one, results would give each failing row's value beside its number.
    # Numbered columns: some are derived, and users' names need no escaping.
    frame = pd.DataFrame({f"c{k}": r.values for k, r in enumerate(wanted) if r.values is not None}, index, copy=False)
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = ProgressBarsConfig(globally=False)
    asset = context.data_sources.add_pandas("registry").add_dataframe_asset("extract")
    batch = asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": frame})
    expectations = [
        getattr(gx.expectations, r.expectation)(column=f"c{k}", **r.arguments) for k, r in enumerate(wanted)
    ]
    detail: Any = {"result_format": "SUMMARY", "partial_unexpected_count": _ROWS_NAMED}
    outcome = batch.validate(gx.ExpectationSuite("plan", expectations=expectations), result_format=detail)
    by_column = {r.expectation_config.kwargs["column"]: r for r in outcome.results if r.expectation_config}
    return [by_column[f"c{k}"] for k in range(len(wanted))]


def _row(requirement: Requirement, result: Any) -> dict[str, Any]:
    count = int(result.result.get("unexpected_count") or 0)
    rows = ", ".join(f"{row:d}" for row in result.result.get("partial_unexpected_index_list") or [])
    rows += ", ..." if count > _ROWS_NAMED else ""
    where = f" in {counted(count, 'row')} ({rows})" if count else ""
    stop = "" if requirement.fault.endswith("?") else "."
    message = f"'{requirement.column}' {requirement.fault}{where}{stop} {requirement.remedy}".strip()
    return {
        "column": requirement.column,
        "check": requirement.check,
        "expectation": requirement.expectation,
        "passed": bool(result.success),
        "failing_rows": count,
        "row_numbers": rows,
        "message": "" if result.success else message,
    }
