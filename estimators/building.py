"""From a table and a specification to a cohort, refusing what cannot be analysed."""

import numpy as np
import pandas as pd

from . import labels
from .arrays import Flags, Floats, Ints
from .cohort import Cohort, Covariates, StageData
from .errors import DataError, PlanError, counted, quoted
from .specification import Outcome, Specification, StagePlan, Treatment
from .terms import Term, learn_encoding

SMALLEST_ARM = 5
_YES_NO = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}


def build_cohort(frame: pd.DataFrame, specification: Specification) -> Cohort:
    terms = specification.parse_terms(frame.columns)
    for role, name in specification.roles.items():
        _refuse(frame[name].isna().to_numpy(), f"The {role}, '{name}', is missing", "Remove those rows.")
    outcome = specification.outcome
    y, exposure = _outcome(frame, outcome), None
    if outcome.exposure:
        exposure = as_numbers(frame[outcome.exposure])
        valid = np.isfinite(exposure) & (exposure > 0)
        _refuse(~valid, f"The exposure '{outcome.exposure}' is not a positive number", "Correct them.")
        y = y / exposure
    cluster = labels.tally(frame[specification.cluster])[0] if specification.cluster else None
    if cluster is not None and not cluster.any():
        raise DataError(f"'{specification.cluster}' has one cluster only. Remove the cluster setting.")
    stages = tuple(_stage(frame, stage, terms) for stage in specification.stages)
    return Cohort(outcome, y, stages, exposure, cluster)


def as_numbers(column: pd.Series, yes_no: bool = False) -> Floats:
    """A column as numbers, NaN where an entry is not one."""
    if labels.is_numeric(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, found = pd.factorize(column)
    texts = pd.Series([labels.text(value).strip().casefold() for value in found], dtype=object)
    numbers = pd.to_numeric(texts, errors="coerce").astype(float)
    if yes_no:
        numbers = numbers.fillna(texts.map(_YES_NO).astype(float))
    return np.append(numbers.to_numpy(), np.nan)[codes]


def _outcome(frame: pd.DataFrame, outcome: Outcome) -> Floats:
    y = as_numbers(frame[outcome.column], yes_no=outcome.type == "binary")
    subject = f"The {outcome.type} outcome '{outcome.column}'"
    remedy = "Correct them, or change the outcome's type."
    _refuse(~np.isfinite(y), f"{subject} is not a finite number", remedy)
    if outcome.type == "binary":
        _refuse((y != 0) & (y != 1), f"{subject} is neither 0 nor 1", remedy)
    if outcome.type == "count":
        _refuse(y < 0, f"{subject} is negative", remedy)
    return y


def _stage(frame: pd.DataFrame, stage: StagePlan, terms: dict[str, Term]) -> StageData:
    arm, arms = _arms(frame[stage.treatment.column], stage.treatment)
    baseline = learn_encoding([terms[text] for text in stage.candidates + stage.confounders], frame)
    modifiers = baseline.subset(k for k, c in enumerate(baseline.columns) if c.term in stage.candidates)
    if "Intercept" in modifiers.names:
        raise PlanError("A modifier is called 'Intercept'. The rule has its own; remove or rename that column.")
    forced = learn_encoding([terms[text] for text in stage.forced], frame).names
    propensity_covariates = None
    if stage.propensity.terms is not None:
        encoding = learn_encoding([terms[text] for text in stage.propensity.terms], frame)
        propensity_covariates = Covariates(encoding.encode(frame), encoding.names)
    return StageData(
        treatment=stage.treatment.column,
        arms=arms,
        arm=arm,
        covariates=Covariates(baseline.encode(frame), baseline.names),
        encoding=modifiers,
        forced=np.array([c.name in forced or c.term in stage.forced for c in modifiers.columns], bool),
        propensity_covariates=propensity_covariates,
        known_propensity=_known_propensity(frame, stage, len(arms)),
    )


def _arms(column: pd.Series, treatment: Treatment) -> tuple[Ints, tuple[labels.Label, ...]]:
    codes, found, counts = labels.tally(column)
    name = treatment.column
    if len(found) < 2:
        raise DataError(f"'{name}' has one arm only, so there is nothing to compare. Include another arm.")
    if small := int((counts < SMALLEST_ARM).sum()):
        raise DataError(
            f"'{name}' has {counted(small, 'arm')} of fewer than {SMALLEST_ARM} rows. "
            "Correct misspelt labels, or leave those rows out."
        )
    if treatment.reference is not None:
        first = labels.position(treatment.reference, found)
    else:
        first = int(counts.argmax()) if isinstance(found[-1], str) else 0
    if first is None:
        raise PlanError(f"The reference '{treatment.reference}' is not an arm of '{name}': {quoted(found)}.")
    order = [first, *(k for k in range(len(found)) if k != first)]
    return np.argsort(order)[codes], tuple(found[k] for k in order)


def _known_propensity(frame: pd.DataFrame, stage: StagePlan, arms: int) -> Floats | None:
    known, name = stage.propensity.known, stage.propensity.column
    if known is not None:
        if known * (arms - 1) >= 1:
            raise PlanError(f"With {arms} arms, a known propensity of {known} leaves none for the reference.")
        others = np.full((arms - 1, len(frame)), known)
    elif name is not None:
        if arms > 2:
            raise PlanError(f"A propensity column is for two arms, and there are {arms}. Give terms instead.")
        others = as_numbers(frame[name])[None]
        _refuse(
            ~((others[0] > 0) & (others[0] < 1)),
            f"The propensity '{name}' is not strictly between 0 and 1",
            "It must be the probability of treatment, not the treatment received.",
        )
    else:
        return None
    return np.vstack([1 - others.sum(axis=0), others])


def _refuse(bad: Flags, fault: str, remedy: str) -> None:
    if bad.any():
        raise DataError(f"{fault} in {counted(int(bad.sum()), 'row')}. {remedy}")
