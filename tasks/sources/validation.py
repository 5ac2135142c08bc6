"""Running the plan's expectations. Only counts and row numbers leave Great Expectations' results."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...estimators.core.counts import counted
from ...estimators.core.errors import DataError, PlanError, suggestion
from ...estimators.core.notes import Note
from ...estimators.data.build import as_numbers
from ...estimators.data.eligibility import Eligible, select_eligible
from ...estimators.spec.specification import Specification
from ...schemas.expectations import Requirement, requirements
from ...schemas.own_expectations import Expectation
from ..reading import Extract

_ROWS_NAMED = 10


@dataclass(frozen=True)
class Validated(Eligible):
    checks: pd.DataFrame


def validate_table(extract: Extract, specification: Specification, own: Sequence[Expectation] = ()) -> Validated:
    """The eligible rows, or a `DataError` that lists every failure."""
    header = extract.header
    specification.require_known_in_time(header)
    eligible = select_eligible(extract.frame, specification)
    if eligible.frame.empty:
        steps = ", ".join(eligible.flow["step"][eligible.flow["excluded"] > 0])
        raise DataError(f"No rows are left after excluding those {steps}. Leave out the emptiest columns.")
    wanted = requirements(eligible.frame, header, specification)
    # The index has no name: with one, results would give each failing row's value beside its number.
    rows = eligible.frame.rename_axis(None)
    # Numbered columns: some are derived, and users' names need no escaping.
    numbered = pd.DataFrame(
        {f"c{k}": r.values for k, r in enumerate(wanted) if r.values is not None}, rows.index, copy=False
    )
    results = _run_suite(
        numbered.rename_axis(None), [(r.expectation, {"column": f"c{k}"} | r.arguments) for k, r in enumerate(wanted)]
    )
    results += _run_suite(rows, [(str(item.type).title().replace("_", ""), item.kwargs) for item in own])
    checks = pd.DataFrame(map(_row, [*wanted, *(_described(item, header) for item in own)], results))
    checks["severity"] = ["error"] * len(wanted) + [item.severity or "error" for item in own]
    failed = checks[~checks["passed"]]
    notes = [Note("expectation_failed", message) for message in failed.loc[failed["severity"] == "warning", "message"]]
    if len(failures := failed.loc[failed["severity"] == "error", "message"]):
        raise DataError(
            f"The data failed {counted(len(failures), 'check')} (row 1 is the first row under the header):\n"
            + "\n".join(f"- {message}" for message in failures)
            + "".join(f"\n{note.message}" for note in extract.notes)
        )
    # Text that passed as numbers becomes numbers.
    texts = [r.column for r in wanted if r.check == "type" and r.expectation.endswith("Regex")]
    frame = eligible.frame.assign(**{name: as_numbers(eligible.frame[name]) for name in texts})
    return Validated(frame, eligible.flow, (*extract.notes, *eligible.notes, *notes), checks)


def _described(item: Expectation, header: list[str]) -> Requirement:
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
    classes, built = {name.lower(): name for name in dir(gx.expectations)}, []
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
    batch = asset.add_batch_definition_whole_dataframe("all").get_batch({"dataframe": frame})
    detail: Any = {"result_format": "SUMMARY", "partial_unexpected_count": _ROWS_NAMED}
    outcome: Any = batch.validate(gx.ExpectationSuite("plan", expectations=built), result_format=detail)
    context.data_sources.delete("registry")  # the context is a global, and would keep the table in memory
    by_position = {result.expectation_config.meta["position"]: result for result in outcome.results}
    return [by_position[k] for k in range(len(built))]


def _row(requirement: Requirement, result: Any) -> dict[str, Any]:
    count = int(result.result.get("unexpected_count") or 0)
    rows = ", ".join(
        str(row) for row in result.result.get("partial_unexpected_index_list") or [] if isinstance(row, int)
    )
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
