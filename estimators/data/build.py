"""From a table and a specification to a cohort, refusing what cannot be analysed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..columns import labels
from ..columns.numbers import as_numbers, neither_zero_nor_one, positive_numbers, refuse_rows
from ..core.arrays import Flags, Ints
from ..core.errors import DataError
from ..outcomes import OUTCOME_TYPES
from ..spec.specification import ScikitLearnEstimator, Specification
from ..terms import Columns, Owners
from .build_stage import build_stage
from .cohort import Cohort, filler_rows
from .dropout import build_dropout, lost_before
from .nonlinear_terms import Baseline
from .sampling import Sampling
from .visits import VisitOrder, Visits

IMPUTATION = "(imputation)"  # the column that numbers imputed copies


def build_cohort(
    table: pd.DataFrame | Columns,
    specification: Specification,
    baseline: Baseline = "linear",
    own_learners: Sequence[ScikitLearnEstimator | None] = (),
) -> Cohort:
    """`own_learners` are a Python caller's propensity models, one per stage. A plan can only name its learners."""
    columns = Columns.of(table)
    terms = specification.parse_terms(columns.names)
    reached = reached_stages(columns, specification)
    _require_roles_complete(columns, specification, reached)
    sampling = _sampling(columns, specification)
    outcome = OUTCOME_TYPES[specification.outcome.type].read(columns, specification.outcome)

    # With visits there is one stage, which every row reaches.
    owners = Owners(sampling.n_imputations, None if sampling.visits is None else sampling.visits.patient)

    lost = lost_before(columns, specification, reached)
    stages = []
    for index, plan in enumerate(specification.stages):
        rows = reached[index]
        if plan.reached:
            _require_reached_flag(columns, plan.reached, reached[index - 1])
        stage = build_stage(columns.take(rows), plan, terms, baseline, owners)
        if own_learners and own_learners[index] is not None:
            stage = replace(stage, learner=own_learners[index])
        if not rows.all():
            earlier = {text for before in specification.stages[:index] for text in before.terms}
            earlier |= {before.treatment.column for before in specification.stages[:index]}
            new_terms = [terms[text] for text in plan.terms if text not in earlier]
            dropout = build_dropout(columns, new_terms, rows, lost[index])
            stage = replace(stage.take(filler_rows(rows)), reached=rows, dropout=dropout)
        stages.append(stage)
        if len(stage.arms) > 2:  # as a later covariate, arms coded 1, 2, 3 are not a dose
            columns = columns.as_category(stage.treatment)
    outcome.require_follow_up(stages[0].assignment)
    return Cohort(outcome=outcome, stages=tuple(stages), sampling=sampling)


def n_copies(columns: Columns) -> int:
    """The number of imputed copies that a table holds; 1 without imputation."""
    return columns[IMPUTATION].nunique() if IMPUTATION in columns else 1


def reached_stages(table: pd.DataFrame | Columns, specification: Specification) -> list[Flags]:
    """Per stage, the rows that faced its decision."""
    reached = [np.ones(len(table), bool)]
    for stage in specification.stages[1:]:
        if stage.reached and stage.reached in table:
            reached.append(reached[-1] & (as_numbers(table[stage.reached], yes_no=True) == 1))
        else:
            reached.append(reached[-1])
    return reached


def _require_roles_complete(columns: Columns, specification: Specification, reached: list[Flags]) -> None:
    """Refuse gaps in the treatment, the outcome and the other columns that are not covariates."""
    first_stage = specification.first_stages(columns.names)
    for role, name in specification.roles.items():
        if role == "outcome" and specification.missing.outcome == "weight":
            continue
        missing = columns.missing(name) & reached[first_stage[name]]
        refuse_rows(missing, f"The {role}, '{name}', is missing", "Remove those rows, or set `missing`.")


def _require_reached_flag(columns: Columns, name: str, reached_before: Flags) -> None:
    flag = as_numbers(columns[name], yes_no=True)
    refuse_rows(reached_before & neither_zero_nor_one(flag), f"'{name}' is neither 0 nor 1", "Correct it.")
    refuse_rows(~reached_before & (flag == 1), f"'{name}' is 1 after an earlier finish", "Correct it.")


def _sampling(columns: Columns, specification: Specification) -> Sampling:
    weights = None
    if specification.weight:
        weights = positive_numbers(columns[specification.weight], f"The weight '{specification.weight}'")
        weights = weights / weights.mean()
    cluster = None
    if specification.cluster:
        cluster = labels.factorize(columns[specification.cluster])[0]
        if not cluster.any():
            raise DataError(f"'{specification.cluster}' has one cluster only. Remove the cluster setting.")

    # Imputed copies repeat the same patients and visits in the same order, so those are read from the first.
    imputation = labels.factorize(columns[IMPUTATION])[0] if IMPUTATION in columns else None
    first_copy = columns if imputation is None else columns.take(imputation == 0)
    n_records = len(first_copy)
    visits = _visits(first_copy, specification, None if cluster is None else cluster[:n_records])
    if cluster is None and (visits or imputation is not None):
        patient = visits.patient if visits else np.arange(n_records)
        cluster = np.tile(patient, len(columns) // n_records)
    if visits and imputation is not None:
        visits = visits.take(np.arange(len(columns)) % n_records, imputation)
    return Sampling(n_rows=len(columns), given_weights=weights, cluster=cluster, visits=visits, imputation=imputation)


def _visits(columns: Columns, specification: Specification, cluster: Ints | None) -> Visits | None:
    """Each row's patient and visit; None if there is one row per patient."""
    patient, time = specification.id, specification.time
    if patient is None:
        return None
    if time is None:
        repeated = columns[patient].duplicated(keep=False).to_numpy()
        refuse_rows(repeated, f"'{patient}' is repeated", specification.one_row_each)
        return None
    order = VisitOrder.of(columns[patient], columns[time])
    refuse_rows(~np.isfinite(order.time), f"'{time}' is neither a number nor a date", "Write dates as 2024-01-31.")
    refuse_rows(order.repeated, f"A patient has two visits at the same '{time}'", "Keep one row per visit.")
    if cluster is not None:
        moved = (np.diff(cluster[order.order]) != 0) & (order.earlier[1:] > 0)
        remedy = "Give each patient one cluster, such as the first."
        refuse_rows(moved, f"A patient changes '{specification.cluster}'", remedy)
    return order.visits()
