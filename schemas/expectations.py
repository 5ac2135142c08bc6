"""What a plan expects of its data, each as a Great Expectations expectation with a message for its failure."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..estimators.core import labels
from ..estimators.core.errors import PlanError, quoted, suggestion
from ..estimators.core.numbers import as_numbers
from ..estimators.data.build import ONE_ROW_EACH, reached_stages
from ..estimators.data.build_stage import SMALLEST_ARM
from ..estimators.data.visits import VisitOrder
from ..estimators.outcomes import OUTCOME_TYPES
from ..estimators.spec.specification import Outcome, Specification, Treatment
from ..estimators.terms import Columns, Term, parse_term
from ..estimators.terms.encoding import MOST_LEVELS
from ..estimators.terms.grammar import columns_in, render

_NUMBER = r"^\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*$"
_MEANT_AS_NUMBER = r"\s*[<>≤≥]?=?\s*[-+]?\.?\d[\d.,'\s]*(?:[eE][-+]?\d+)?%?\s*"
_FINITE = {"min_value": -sys.float_info.max, "max_value": sys.float_info.max}


@dataclass(frozen=True)
class Requirement:
    column: str
    check: str
    fault: str  # follows the column's name; never quotes a patient's value
    remedy: str
    values: pd.Series | None  # what the expectation looks at; None if the column is absent
    expectation: str
    arguments: dict[str, Any] = field(default_factory=dict)

    @property
    def numbers_as_text(self) -> bool:
        """Whether this asks that a column of text hold numbers. If it does, the column is then converted."""
        return self.arguments.get("regex") == _NUMBER


def requirements(frame: pd.DataFrame, header: list[str], specification: Specification) -> list[Requirement]:
    """`frame` holds the plan's columns that exist; `header` names all of the file's."""
    found, terms = [], []
    for text in dict.fromkeys(text for stage in specification.stages for text in stage.terms):
        try:
            terms.append(parse_term(text, header))
        except PlanError as error:
            fault = str(error).removeprefix(f"'{text}' ").removesuffix(".")
            found.append(Requirement(text, "exists", fault, "", None, "ExpectColumnToExist"))
    # A lag that could not be built is reported as its source.
    unbuilt = {lag.name: lag.source for term in terms for lag in term.lags if lag.name not in frame}
    names = [
        *specification.roles.values(),
        *(rule.column for rule in specification.eligibility),
        *(unbuilt.get(name, name) for term in terms for name in term.columns),
    ]
    reached, first = reached_stages(frame, specification), specification.first_stages(header)
    tolerated = specification.may_be_missing(frame.columns)
    for name in dict.fromkeys(names):
        remedy = suggestion(name, header).strip() or "Correct the plan, or add the column."
        values = frame.get(name)
        found.append(Requirement(name, "exists", "is not a column", remedy, values, "ExpectColumnToExist"))
        if values is not None and name not in tolerated:
            remedy = "Fill them in, or say what to do under `missing`, as in `missing: drop`."
            if not reached[-1].all():
                values = values.notna().where(values.notna() | ~reached[first.get(name, 0)])
                remedy += f" Stage {first.get(name, 0) + 1} uses it." * bool(values[~reached[-1]].isna().any())
            found.append(Requirement(name, "complete", "is missing", remedy, values, "ExpectColumnValuesToNotBeNull"))

    if specification.outcome.column in frame:
        found += _outcome(frame[specification.outcome.column], specification.outcome)
    for name in (n for n in (specification.outcome.exposure, specification.weight) if n and n in frame):
        found += _numeric(frame[name])
        bounds = {"min_value": 0, "strict_min": True}
        found.append(_between(frame[name], "is not positive", "Correct or remove those rows.", **bounds))
    if (name := specification.outcome.event) and name in frame:
        found.append(_zero_or_one(frame[name], "Code the event as 1, and censoring as 0."))
    if (name := specification.id) and name in frame:
        found += _one_row_each(frame, name, specification.time)
    for rule in specification.eligibility:
        if rule.column in frame and any(isinstance(bound, int | float) for bound in (rule.min, rule.max)):
            found += _numeric(frame[rule.column])
    for index, stage in enumerate(specification.stages):
        if (name := stage.reached) and name in frame:
            found.append(_zero_or_one(frame[name].where(reached[index - 1]), "Code those who faced the decision as 1."))
        if stage.treatment.column in frame:
            found += _arms(frame[stage.treatment.column], stage.treatment)
        if (name := stage.propensity.column) and name in frame:
            remedy = "It must be the probability of treatment, not the treatment received."
            bounds = {"min_value": 0, "max_value": 1, "strict_min": True, "strict_max": True}
            found += _numeric(frame[name])
            found.append(_between(frame[name], "is not strictly between 0 and 1", remedy, **bounds))
    for term in terms:
        if all(name in frame for name in term.columns):
            found += _term(frame, term)
    return list({(r.column, r.check): r for r in found}.values())


def _one_row_each(frame: pd.DataFrame, patient: str, time: str | None) -> Iterator[Requirement]:
    if time is None:
        yield Requirement(
            patient, "unique", "is repeated", ONE_ROW_EACH, frame[patient], "ExpectColumnValuesToBeUnique"
        )
    elif time in frame:
        sequence = VisitOrder.of(frame[patient], frame[time])
        unreadable = frame[time].notna() & ~np.isfinite(sequence.time)
        yield _among(
            time,
            "time",
            "is neither a number nor a date",
            "Correct those entries, or set `data.date_format`.",
            unreadable,
            [False],
        )
        repeated = pd.Series(sequence.repeated, frame.index)
        yield _among(time, "unique", "is repeated within a patient", "Keep one row per visit.", repeated, [False])


def _numbers(column: pd.Series, yes_no: bool = False) -> pd.Series:
    return pd.Series(as_numbers(column, yes_no), index=column.index, name=column.name)


def _between(column: pd.Series, fault: str, remedy: str, check: str = "range", **bounds: Any) -> Requirement:
    values = _numbers(column)
    return Requirement(str(column.name), check, fault, remedy, values, "ExpectColumnValuesToBeBetween", bounds)


def _among(name: str, check: str, fault: str, remedy: str, values: pd.Series, allowed: list[Any]) -> Requirement:
    return Requirement(name, check, fault, remedy, values, "ExpectColumnValuesToBeInSet", {"value_set": allowed})


def _numeric(column: pd.Series, remedy: str = "Correct those entries.") -> list[Requirement]:
    if labels.is_numeric(column):
        return [_between(column, "is infinite", "Correct those entries.", "type", **_FINITE)]
    values, arguments = column.astype("str").where(column.notna()), {"regex": _NUMBER}
    name = str(column.name)
    return [Requirement(name, "type", "is not a number", remedy, values, "ExpectColumnValuesToMatchRegex", arguments)]


def _zero_or_one(column: pd.Series, remedy: str) -> Requirement:
    values = _numbers(column, yes_no=True)
    values = values.mask(values.isna() & column.notna(), -1)
    return _among(str(column.name), "range", "is neither 0 nor 1", remedy, values, [0, 1])


def _outcome(column: pd.Series, outcome: Outcome) -> Iterator[Requirement]:
    """What the outcome's type allows."""
    domain = OUTCOME_TYPES[outcome.type].domain
    if domain.zero_or_one:
        yield _zero_or_one(column, "Code the event as 1 (or yes).")
        return
    yield from _numeric(column)
    if domain.negative_remedy:
        yield _between(column, "is negative", domain.negative_remedy, min_value=0)
    if domain.whole_numbers:
        remedy = "Give the number of events, with follow-up time as `outcome.exposure`."
        yield _among(outcome.column, "whole", "is not a whole number", remedy, _numbers(column) % 1, [0])


def _arms(column: pd.Series, treatment: Treatment) -> Iterator[Requirement]:
    name = treatment.column
    codes, found, counts = labels.factorize(column)
    remedy = "At least two are needed; check the extract and `treatment.arms`."
    distinct = "ExpectColumnUniqueValueCountToBeBetween"
    yield Requirement(name, "two arms", "has only one arm, or none", remedy, column, distinct, {"min_value": 2})
    sizes = pd.Series(np.append(counts, np.nan)[codes], index=column.index, name=name)
    remedy = "Correct misspelt labels, or name the arms to compare in `treatment.arms`."
    fault = f"has an arm of fewer than {SMALLEST_ARM} patients"
    yield _between(sizes, fault, remedy, "arm size", min_value=SMALLEST_ARM)
    # A rare label may be a stray entry that identifies somebody, so only real arms are named.
    remedy = f"Its arms are {quoted(label for label, n in zip(found, counts, strict=True) if n >= SMALLEST_ARM)}."
    for label in (treatment.reference, *(treatment.arms or ())):
        if label is not None:
            arguments = {"value_set": [-2 if (k := labels.position(label, found)) is None else k]}
            contains, values = "ExpectColumnDistinctValuesToContainSet", pd.Series(codes, index=column.index)
            yield Requirement(name, f"has arm {label}", f"has no arm '{label}'", remedy, values, contains, arguments)


def _term(frame: pd.DataFrame, term: Term) -> Iterator[Requirement]:
    for factor in term.factors:
        if factor.column is not None:
            yield from _covariate(frame[factor.column], factor.as_category)
            continue
        sources = frame[list(dict.fromkeys(columns_in(factor.expression)))]
        for _, column in sources.items():
            yield from _numeric(column)
        if all(labels.is_numeric(column) for _, column in sources.items()):
            values = pd.Series(
                Columns(sources).evaluate(factor.expression), frame.index, name=render(factor.expression)
            )
            values = values.fillna(np.inf).where(sources.notna().all(axis=1))
            remedy = "Correct those rows, or change the term, as in log(x + 1)."
            yield _between(values, "is infinite or undefined", remedy, "domain", **_FINITE)


def _covariate(column: pd.Series, as_category: bool) -> Iterator[Requirement]:
    name = str(column.name)
    if column.dtype.kind in "mM":
        yield from _numeric(column, "It holds dates or times; derive a number from it, such as age in years.")
    elif not as_category and (labels.is_numeric(column) or _meant_as_numbers(column)):
        yield from _numeric(
            column,
            f"Correct those entries, list codes for a missing value in `data.missing_values`, or write "
            f"C({name}) for categories.",
        )
    else:
        fault, remedy = f"has more than {MOST_LEVELS} categories", "Group them, or leave the column out."
        distinct = "ExpectColumnUniqueValueCountToBeBetween"
        yield Requirement(name, "levels", fault, remedy, column, distinct, {"max_value": MOST_LEVELS})


def _meant_as_numbers(column: pd.Series) -> bool:
    """Text that is mostly numbers, or the likes of '<5' and '1,5', must not pass as a category."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    counts = column.dropna().astype("str").value_counts()
    numeric = counts[counts.index.str.fullmatch(_MEANT_AS_NUMBER)]
    return bool(numeric.sum() > counts.sum() / 2 or len(numeric) > 10)
