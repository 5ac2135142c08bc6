"""From a table and a specification to a cohort, refusing what cannot be analysed."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..core import labels
from ..core.arrays import Flags, Floats, Ints
from ..core.counts import counted
from ..core.errors import DataError, PlanError, quoted
from ..core.notes import Note
from ..outcomes.survival import Survival
from ..spec.specification import Outcome, Specification, StagePlan, Treatment
from ..terms import Columns, Term, learn_encoding
from ..terms.encoding import RARE, SMALLEST_LEVEL
from .cohort import Cohort, Covariates, StageData
from .nonlinear_terms import Baseline, add_nonlinear_terms
from .visits import VisitOrder, Visits

SMALLEST_ARM = 5
COPY = "(imputation)"  # the column that numbers imputed copies
ONE_ROW_EACH = "Remove the duplicates or, if the rows are visits, set `data.time` to analyse them with penalized_g."
_YES_NO = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}


def build_cohort(table: pd.DataFrame | Columns, specification: Specification, form: Baseline = "linear") -> Cohort:
    frame = Columns.of(table)
    terms = specification.parse_terms(frame.names)
    reached, first = reached_stages(frame, specification), specification.first_stages(frame.names)
    for role, name in specification.roles.items():
        if (role, specification.missing.outcome) != ("outcome", "weight"):
            missing = frame.missing(name) & reached[first[name]]
            _refuse(missing, f"The {role}, '{name}', is missing", "Remove those rows, or set `missing`.")
    outcome, observed = specification.outcome, ~frame.missing(specification.outcome.column)
    y, exposure = _outcome(frame, outcome, observed), _positive(frame, outcome.exposure, "exposure")
    y, weight = y if exposure is None else y / exposure, _positive(frame, specification.weight, "weight")
    cluster = labels.factorize(frame[specification.cluster])[0] if specification.cluster else None
    if cluster is not None and not cluster.any():
        raise DataError(f"'{specification.cluster}' has one cluster only. Remove the cluster setting.")
    copy = labels.factorize(frame[COPY])[0] if COPY in frame else None
    size = len(y) if copy is None else int((copy == 0).sum())
    visits = _visits(
        frame if copy is None else frame.take(copy == 0), specification, None if cluster is None else cluster[:size]
    )
    if cluster is None and (visits or copy is not None):
        cluster = np.tile(visits.patient if visits else np.arange(size), len(y) // size)
    if visits and copy is not None:
        visits = visits.take(np.arange(len(y)) % size, copy)
    stages = []
    for index, (stage, rows) in enumerate(zip(specification.stages, reached, strict=True)):
        if stage.reached:
            flag = as_numbers(frame[stage.reached], yes_no=True)
            _refuse(
                reached[index - 1] & (flag != 0) & (flag != 1), f"'{stage.reached}' is neither 0 nor 1", "Correct it."
            )
            _refuse(~reached[index - 1] & (flag == 1), f"'{stage.reached}' is 1 after an earlier finish", "Correct it.")
        data = _stage(frame.take(rows), stage, terms, form)
        stages.append(data if rows.all() else replace(data.take(np.maximum(rows.cumsum() - 1, 0)), reached=rows))
        if len(data.arms) > 2:  # as a later covariate, arms coded 1, 2, 3 are not a dose
            frame = frame.as_category(data.treatment)
    survival = _survival(frame, outcome, y, stages[0])
    y = np.minimum(y, survival.horizon) if survival else y
    return Cohort(
        outcome,
        y,
        tuple(stages),
        exposure,
        cluster,
        visits,
        survival,
        weight,
        None if observed.all() else observed,
        copy,
    )


def _positive(frame: Columns, name: str | None, role: str) -> Floats | None:
    if name is None:
        return None
    values = as_numbers(frame[name])
    _refuse(~(np.isfinite(values) & (values > 0)), f"The {role} '{name}' is not a positive number", "Correct them.")
    return values / values.mean() if role == "weight" else values


def _survival(frame: Columns, outcome: Outcome, time: Floats, stage: StageData) -> Survival | None:
    if outcome.event is None or outcome.horizon is None:
        return None
    event = as_numbers(frame[outcome.event], yes_no=True)
    _refuse((event != 0) & (event != 1), f"The event '{outcome.event}' is neither 0 nor 1", "Code censoring as 0.")
    for arm, label in enumerate(stage.arms):
        rows = stage.arm == arm
        if time[rows].max() < outcome.horizon:
            raise DataError(
                f"The horizon, {outcome.horizon:g}, is past all follow-up in arm '{label}', where a tenth of "
                f"patients are followed to about {np.quantile(time[rows], 0.9):.2g}. Choose an earlier horizon."
            )
        if not event[rows].any():
            raise DataError(f"There are no events in arm '{label}' of '{stage.treatment}'. Check '{outcome.event}'.")
    return Survival(time, event == 1, outcome.horizon)


def _visits(frame: Columns, specification: Specification, cluster: Ints | None) -> Visits | None:
    patient, time = specification.id, specification.time
    if patient is None or time is None:
        if patient is not None:
            _refuse(frame[patient].duplicated(keep=False).to_numpy(), f"'{patient}' is repeated", ONE_ROW_EACH)
        return None
    sequence = VisitOrder.of(frame[patient], frame[time])
    _refuse(~np.isfinite(sequence.time), f"'{time}' is neither a number nor a date", "Write dates as 2024-01-31.")
    _refuse(sequence.repeated, f"A patient has two visits at the same '{time}'", "Keep one row per visit.")
    if cluster is not None:
        moved = (np.diff(cluster[sequence.order]) != 0) & (sequence.earlier[1:] > 0)
        _refuse(
            moved, f"A patient changes '{specification.cluster}'", "Give each patient one cluster, such as the first."
        )
    return sequence.visits()


def reached_stages(frame: pd.DataFrame | Columns, specification: Specification) -> list[Flags]:
    """Per stage, the rows that faced its decision."""
    reached = [np.ones(len(frame), bool)]
    for stage in specification.stages[1:]:
        name = stage.reached
        reached.append(reached[-1] & (as_numbers(frame[name], yes_no=True) == 1 if name and name in frame else True))
    return reached


def as_numbers(column: pd.Series, yes_no: bool = False) -> Floats:
    """A column as numbers, NaN where an entry is not one."""
    if labels.is_numeric(column):
        return labels.as_floats(column)
    codes, found = pd.factorize(column)
    texts = pd.Series([labels.text(value).strip().casefold() for value in found], dtype=object)
    numbers = pd.to_numeric(texts, errors="coerce").astype(float)
    if yes_no:
        numbers = numbers.fillna(texts.map(_YES_NO).astype(float))
    return np.append(numbers.to_numpy(), np.nan)[codes]


def _outcome(frame: Columns, outcome: Outcome, observed: Flags) -> Floats:
    y = as_numbers(frame[outcome.column], yes_no=outcome.type == "binary")
    if not observed.all():  # the filler has no weight; any of the real values keeps every sum in range
        y = np.where(observed, y, np.median(y[observed]) * (outcome.type == "continuous") if observed.any() else 0)
    subject = f"The {outcome.type} outcome '{outcome.column}'"
    remedy = "Correct them, or change the outcome's type."
    _refuse(~np.isfinite(y), f"{subject} is not a finite number", remedy)
    if outcome.type == "binary":
        _refuse((y != 0) & (y != 1), f"{subject} is neither 0 nor 1", remedy)
    if outcome.type in ("count", "survival"):
        _refuse(y < 0, f"{subject} is negative", remedy)
    return y


def _stage(frame: Columns, stage: StagePlan, terms: dict[str, Term], form: Baseline) -> StageData:
    arm, arms = _arms(frame[stage.treatment.column], stage.treatment)
    copies = frame[COPY].nunique() if COPY in frame else 1
    baseline = learn_encoding([terms[text] for text in stage.candidates + stage.confounders], frame, copies)
    modifiers = baseline.subset(k for k, c in enumerate(baseline.columns) if c.term in stage.candidates)
    if "Intercept" in modifiers.names:
        raise PlanError("A modifier is called 'Intercept'. The rule has its own; remove or rename that column.")
    forced = learn_encoding([terms[text] for text in stage.forced], frame, copies).names
    covariates = Covariates(baseline.encode(frame), baseline.names)
    enriched = add_nonlinear_terms(covariates, baseline, form)
    propensity_covariates = covariates if enriched.nonlinear else None
    if stage.propensity.terms not in (None, tuple(dict.fromkeys(stage.candidates + stage.confounders))):
        encoding = learn_encoding([terms[text] for text in stage.propensity.terms or ()], frame, copies)
        propensity_covariates = Covariates(encoding.encode(frame), encoding.names)
    notes = []
    if stage.treatment.reference is None and isinstance(arms[0], str):
        if stage.propensity.column or stage.propensity.known not in (None, 1 / len(arms)):
            raise PlanError(
                f"The propensity is that of the arm that is not the reference, so name the reference: {quoted(arms)}."
            )
        message = f"The commonest arm, '{arms[0]}', was taken as the reference. Name it, so that it cannot change."
        notes.append(Note("reference_assumed", message))
    if baseline.pooled:
        message = (
            f"Categories of fewer than {SMALLEST_LEVEL} rows were pooled as '{RARE}' in {quoted(baseline.pooled)}."
        )
        notes.append(Note("rare_levels", message))
    return StageData(
        clip=stage.propensity.clip,
        learner=stage.propensity.learner,
        notes=tuple(notes),
        treatment=stage.treatment.column,
        arms=arms,
        arm=arm,
        covariates=enriched,
        encoding=modifiers,
        forced=np.array([c.name in forced or c.term in stage.forced for c in modifiers.columns], bool),
        propensity_covariates=propensity_covariates,
        known_propensity=_known_propensity(frame, stage, len(arms)),
    )


def _arms(column: pd.Series, treatment: Treatment) -> tuple[Ints, tuple[labels.Label, ...]]:
    codes, found, counts = labels.factorize(column)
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


def _known_propensity(frame: Columns, stage: StagePlan, arms: int) -> Floats | None:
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
