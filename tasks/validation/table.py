"""The eligible rows of an extract, or every reason why they cannot be analysed."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from ...estimators.columns.numbers import as_numbers
from ...estimators.columns.typed_column import TypedColumn
from ...estimators.core.errors import DataError, counted
from ...estimators.core.notes import Note
from ...estimators.core.steps import InMemory
from ...estimators.data.dataset import Dataset
from ...estimators.data.eligibility import select_eligible
from ...estimators.derive import Derivations
from ...estimators.outcomes.event_coding import require_stated_event
from ...estimators.rules.codebook import Coding
from ...estimators.spec.outcome import ONE_TIME_EACH
from ...estimators.spec.specification import Specification
from ...schemas.expectations import requirements
from ...schemas.own_expectations import Expectation
from ..reading import Extract, Wanted
from ..reading.wanted import STANDARD_IDS
from .checks import Check, check_requirements
from .deriving import codebook_of, with_derived
from .entries import check_entries
from .own_checks import check_own


@dataclass(frozen=True, kw_only=True)
class Validated(Dataset):
    """A dataset that has passed its checks, except any whose failure is only a warning."""

    checks: tuple[Check, ...]
    codebook: dict[str, Coding] = field(default_factory=dict)


def validate_table(
    extract: Extract,
    specification: Specification,
    own: Sequence[Expectation],
    formulas: Mapping[str, str],
    uses: Wanted,
) -> Validated:
    """The eligible rows, or a `DataError` that lists every failure.

    `own` are the plan's own expectations, and `uses` say how it uses the columns that its `formulas` derive.
    """
    specification.require_known_in_time([*extract.header, *formulas], Derivations(formulas).inputs)
    require_stated_event(specification.outcome)
    _refuse_start_stop_columns(extract.header, specification)
    extract, derived_faults = with_derived(extract, formulas, uses)
    typed = {str(name): extract.typed(str(name)) for name in extract.frame}
    specification, assumed = _with_blanks_settled(specification, typed)
    eligible = select_eligible(extract.frame, specification, typed)
    frame = eligible.frame
    _refuse_unnamed_repeats(frame, specification)

    checks = check_entries(extract.frame, specification, typed, derived_faults, Derivations(formulas))
    required = [] if frame.empty else requirements(frame, extract.header, specification)
    checks += check_requirements(frame, required)
    checks += check_own(frame, () if frame.empty else own, extract.header, typed)
    failed = [check for check in checks if not check.passed]
    notes = *extract.notes, *assumed, *eligible.notes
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


def _refuse_unnamed_repeats(frame: pd.DataFrame, specification: Specification) -> None:
    """ADaM's tables have a row for each parameter, which without an id would each pass for a patient."""
    name = STANDARD_IDS[0]
    if not (specification.id or specification.cluster) and name in frame and not frame[name].dropna().is_unique:
        raise DataError(
            f"'{name}' repeats, and each row would be analysed as another patient. Name it as `data.id`, and keep one "
            "row each under `eligibility` or give the visits' `data.time`. If each row is a case of its own, such as "
            "an eye, name it as `data.cluster`."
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
