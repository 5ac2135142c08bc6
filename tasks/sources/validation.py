"""Running the plan's expectations. Only counts and row numbers leave Great Expectations' results."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...estimators.core.counts import Parts, Rows, counted, joined
from ...estimators.core.errors import DataError, PlanError, suggestion
from ...estimators.core.faults import Fault, merged
from ...estimators.core.notes import Note
from ...estimators.core.numbers import as_numbers
from ...estimators.core.records import Record
from ...estimators.core.refs import InMemory
from ...estimators.core.typed_column import TypedColumn
from ...estimators.data.build import reached_stages
from ...estimators.data.dataset import Dataset
from ...estimators.data.eligibility import select_eligible
from ...estimators.derive import Derivations
from ...estimators.outcomes.event_coding import require_stated_event
from ...estimators.rules.codebook import Coding
from ...estimators.spec.disclosure import Disclosure
from ...estimators.spec.names import as_name
from ...estimators.spec.outcome import ONE_TIME_EACH
from ...estimators.spec.specification import Missing, Specification
from ...schemas.expectations import Requirement, requirements
from ...schemas.own_expectations import Expectation
from ..reading import Extract
from ..reading.wanted import STANDARD_IDS
from .deriving import codebook_of, with_derived
from .own_checks import in_the_columns_terms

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
    codebook: dict[str, Coding] = field(default_factory=dict)


def validate_table(
    extract: Extract,
    specification: Specification,
    own: Sequence[Expectation] = (),
    formulas: Mapping[str, str] | None = None,
) -> Validated:
    """The eligible rows, or a `DataError` that lists every failure. `own` are the plan's own expectations."""
    formulas = formulas or {}
    specification.require_known_in_time([*extract.header, *formulas], Derivations(formulas).inputs)
    require_stated_event(specification.outcome)
    _refuse_start_stop_columns(extract.header, specification)
    extract, derived_faults = with_derived(extract, formulas)
    typed = {str(name): extract.typed(str(name)) for name in extract.frame}
    specification, assumed = _with_blanks_settled(specification, typed)
    eligible = select_eligible(extract.frame, specification, typed)
    frame = eligible.frame

    checks = _check_entries(extract.frame, specification, typed, derived_faults, Derivations(formulas))
    required = [] if frame.empty else requirements(frame, extract.header, specification)
    checks += _check_requirements(frame, required)
    checks += _check_own(frame, () if frame.empty else own, extract.header, typed)
    failed = [check for check in checks if not check.passed]
    notes = *extract.notes, *assumed, *eligible.notes, *_unnamed_repeats(frame, specification)
    if errors := [check for check in failed if check.severity == "error"]:
        raise DataError(
            f"The data failed {counted(len(errors), 'check')} (row 1 is the first row under the header):",
            *(part for check in errors for part in ("\n- ", *check.failure)),
            *_as_lines(extract.notes),
        )
    if frame.empty:
        reasons = ", ".join(exclusion.reason for exclusion in eligible.flow.exclusions if exclusion.rows)
        raise DataError(
            f"No rows are left after excluding those {reasons}. Check `eligibility`, or use fewer empty columns.",
            *_as_lines(notes),
        )
    warnings = [Note("expectation_failed", failure=check.failure) for check in failed]
    numbers = {needed.column: as_numbers(frame[needed.column]) for needed in required if needed.numbers_as_text}
    return Validated(
        table=InMemory(frame.assign(**numbers)),
        flow=eligible.flow,
        checks=tuple(checks),
        codebook=codebook_of(extract, frame.index, formulas),
        notes=(*notes, *warnings),
    )


def _as_lines(notes: Iterable[Note]) -> list[str]:
    """The warnings that may explain an error. Those that count patients are left out, lest the count be small."""
    return [f"\n{note}" for note in notes if not {"exclusions", "patients"} & set(note.facts)]


def _with_blanks_settled(
    specification: Specification, typed: Mapping[str, TypedColumn]
) -> tuple[Specification, list[Note]]:
    """The specification with the meaning of each flag's blanks, and a warning wherever that was assumed."""
    given = specification.eligibility
    settled = tuple(each.settled(typed[each.column]) if each.column in typed else each for each in given)
    notes = [
        Note(
            "blank_assumed", cause="keep" if new.blank == "keep" else "exclude", column=new.column, value=new.listed[0]
        )
        for old, new in zip(given, settled, strict=True)
        if new != old
    ]
    return specification.model_copy(update={"eligibility": settled}), notes


def _check_entries(
    frame: pd.DataFrame,
    specification: Specification,
    typed: Mapping[str, TypedColumn],
    derived_faults: Mapping[str, list[Fault]],
    derivations: Derivations,
) -> list[Check]:
    """Entries that a bound or a formula cannot read. They count in rows that `missing: drop` would leave out too."""
    faults = [
        fault for each in specification.eligibility if each.column in typed for fault in each.faults(typed[each.column])
    ]
    reached, first_stage = reached_stages(frame, specification), specification.first_stages(frame.columns)
    only_inputs = {name for inputs in derivations.inputs.values() for name in inputs} - set(first_stage)
    for name in (name for name in derived_faults if name not in only_inputs):
        faults += [
            fault._replace(rows=fault.rows & reached[first_stage.get(name, 0)]) for fault in derived_faults[name]
        ]
    if any(fault.rows.any() for fault in faults):
        # A blank that stands for an unreadable entry must not exclude its row.
        criteria = tuple(each for each in specification.eligibility if not derived_faults.get(each.column))
        keeping = specification.model_copy(update={"missing": Missing(), "eligibility": criteria})
        is_eligible = np.isin(np.arange(1, len(frame) + 1), select_eligible(frame, keeping, typed).frame.index)
        for each in (each for each in specification.eligibility if derived_faults.get(each.column)):
            is_eligible &= ~each.excludes(typed[each.column]) | np.any(
                [f.rows for f in derived_faults[each.column]], axis=0
            )
        faults = [fault._replace(rows=fault.rows & is_eligible) for fault in faults]
    return [_check_of(fault) for fault in merged(faults)]


def _check_of(fault: Fault) -> Check:
    rows = np.flatnonzero(fault.rows) + 1
    return Check(
        column=fault.column,
        check="type",
        expectation="(readable)",
        severity="error",
        passed=not len(rows),
        failing=Rows(len(rows), row_numbers=tuple(rows[:_ROWS_NAMED].tolist())),
        fault=fault.problem,
        remedy=fault.remedy,
    )


def _unnamed_repeats(frame: pd.DataFrame, specification: Specification) -> Iterator[Note]:
    """ADaM's tables have a row for each parameter, which without an id would each pass for a patient."""
    name = STANDARD_IDS[0]
    if not (specification.id or specification.cluster) and name in frame and not frame[name].dropna().is_unique:
        yield Note("repeated_id", column=name)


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


def _check_own(
    frame: pd.DataFrame, own: Sequence[Expectation], header: list[str], typed: Mapping[str, TypedColumn]
) -> list[Check]:
    suite, views = [], {}
    for k, item in enumerate(own):
        arguments, name = item.kwargs, as_name(item.kwargs.get("column"))
        if isinstance(name, str) and name in typed:
            values = typed[name].values.iloc[frame.index - 1].set_axis(frame.index).where(frame[name].notna())
            column = TypedColumn(values, typed[name].labels)
            arguments, views[f"(view {k})"] = in_the_columns_terms(str(item.type), arguments, column)
            arguments["column"] = f"(view {k})"
        suite.append((str(item.type).title().replace("_", ""), arguments))
    pairs = zip(own, _run_suite(frame.assign(**views), suite), strict=True)
    return [_check(_described(item, header, result), result, item.severity or "error") for item, result in pairs]


def _described(item: Expectation, header: list[str], result: Any) -> Requirement:
    """How to word the failure of one of the plan's own expectations."""
    absent = [name for name in item.columns if name not in header]
    fault, remedy = f"fails {item.type}", "That is one of the plan's `expectations`."
    if absent:
        fault, remedy = "is not a column", suggestion(absent[0], header).strip()
    elif _raised(result.exception_info):
        fault = f"could not be tested by {item.type}"
        remedy = (
            "The expectation does not suit the column's type, which says nothing against the data. Columns are tested "
            "once they are read, so dates are no longer text."
        )
    return Requirement(
        "', '".join(absent or item.columns) or "the table", str(item.type), fault, remedy, None, str(item.type)
    )


def _raised(info: Any) -> bool:
    """Great Expectations notes an exception once, or once for each metric."""
    return bool(info.get("raised_exception", any(isinstance(each, dict) and _raised(each) for each in info.values())))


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
