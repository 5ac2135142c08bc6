"""From a table and a specification to a cohort, refusing what cannot be analysed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..columns import labels
from ..columns.numbers import as_numbers, neither_zero_nor_one, positive_numbers, refuse_rows
from ..core.arrays import Flags, Ints, effective_sample_size
from ..core.errors import DataError
from ..outcomes import OUTCOME_TYPES
from ..spec.specification import ScikitLearnEstimator, Specification
from ..terms import Columns, RowGrouping, Term
from .build_stage import build_stage
from .cohort import Cohort, StageData
from .dropout import build_dropout, lost_before
from .nonlinear_terms import Baseline
from .sampling import Sampling
from .sites import site_terms
from .visits import VisitOrder, Visits

IMPUTATION = "(imputation)"  # the column that numbers imputed copies

_PATIENTS_PER_SITE = 5
_FEWEST_IMPLIED_CLUSTERS = 30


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
    sampling = _sampling(columns, specification, terms)
    outcome = OUTCOME_TYPES[specification.outcome.type].read(columns, specification.outcome)

    # With visits there is one stage, which every row reaches.
    grouping = RowGrouping(sampling.n_imputations, None if sampling.visits is None else sampling.visits.patient)

    lost = lost_before(columns, specification, reached)
    site = _site(sampling)
    stages, dropout = [], []
    undivided = np.ones(sampling.n_rows, bool)  # the rows whose cluster stays one unit
    for index, plan in enumerate(specification.stages):
        rows = reached[index]
        if plan.reached:
            _require_reached_flag(columns, plan.reached, reached[index - 1])
        n_informative = outcome.n_informative * rows.mean() / sampling.n_imputations
        stage = build_stage(columns, rows, plan, terms, baseline, grouping, site, n_informative)
        if sampling.cluster is not None and stage.sites and stage.sites.within and site in stage.sites.names:
            undivided &= ~np.isin(sampling.cluster, sampling.cluster[rows][stage.sites.few_mixed(site, stage.arm)])
        if own_learners and own_learners[index] is not None:
            stage = replace(stage, learner=own_learners[index])
        stages.append(stage)

        earlier = {text for before in specification.stages[:index] for text in (*before.terms, before.treatment.column)}
        new_terms = [terms[text] for text in plan.terms if text not in earlier]
        dropout.append(build_dropout(columns, new_terms, rows, lost[index]))
        if len(stage.arms) > 2:  # as a later covariate, arms coded 1, 2, 3 are not a dose
            columns = columns.as_category(stage.treatment)
    outcome.require_follow_up(stages[0].assignment)
    if any(_has_site_coefficients(stage) for stage in stages):
        sampling = replace(sampling, fold_unit=_patients(sampling))
    if sampling.cluster is not None and not undivided.all():
        # Every comparison is made in a handful of sites, so the errors there must come from their patients.
        units = np.where(undivided, sampling.cluster, -1 - _patients(sampling))
        sampling = replace(sampling, cluster=np.unique(units, return_inverse=True)[1])
    return Cohort(stages=tuple(stages), outcome=outcome, sampling=sampling, dropout=tuple(dropout))


def _site(sampling: Sampling) -> str | None:
    """The cluster's column, unless with visits a cluster is little more than a patient.

    Comparing a patient's visits with each other would be biased wherever outcomes guide later treatment.
    """
    if sampling.visits is not None and _patients(sampling).max() + 1 < _PATIENTS_PER_SITE * sampling.n_units:
        return None
    return sampling.cluster_name


def _has_site_coefficients(stage: StageData) -> bool:
    if stage.sites is None or not stage.compares_within_sites:
        return False
    return bool(stage.sites.large) or not set(stage.sites.names).isdisjoint(stage.sources.encoding.levels)


def _patients(sampling: Sampling) -> Ints:
    """Each row's patient, who is the same in every imputed copy."""
    n_records = sampling.n_rows // sampling.n_imputations
    of_first_copy = np.arange(n_records) if sampling.visits is None else sampling.visits.patient[:n_records]
    return np.tile(of_first_copy, sampling.n_imputations)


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


def _sampling(columns: Columns, specification: Specification, terms: dict[str, Term]) -> Sampling:
    weights = None
    if specification.weight:
        weights = positive_numbers(columns[specification.weight], f"The weight '{specification.weight}'")
        weights = weights / weights.mean()
    cluster = None
    cluster_name = specification.cluster or _implied_cluster(columns, specification, terms)
    if cluster_name:
        cluster = labels.factorize(columns[cluster_name])[0]
        if not cluster.any():
            raise DataError(f"'{cluster_name}' has one cluster only. Remove the cluster setting.")

    # Imputed copies repeat the same patients and visits in the same order, so those are read from the first.
    imputation = labels.factorize(columns[IMPUTATION])[0] if IMPUTATION in columns else None
    first_copy = columns if imputation is None else columns.take(imputation == 0)
    n_records = len(first_copy)
    visits = _visits(first_copy, specification, None if cluster is None else cluster[:n_records])
    if visits and imputation is not None:
        visits = visits.take(np.arange(len(columns)) % n_records, imputation)
    sampling = Sampling(
        n_rows=len(columns),
        given_weights=weights,
        cluster=cluster,
        cluster_name=cluster_name,
        visits=visits,
        imputation=imputation,
    )
    if cluster is None and (visits or imputation is not None):
        return replace(sampling, cluster=_patients(sampling))
    return sampling


def _implied_cluster(columns: Columns, specification: Specification, terms: dict[str, Term]) -> str | None:
    """A confounder with too many levels for a coefficient each. What is left of it makes its patients alike."""
    if specification.time:  # a patient could change it between visits
        return None
    for name in site_terms(specification.stages[0], terms, columns, None, n_copies(columns)).values():
        code, _, sizes = labels.factorize(columns[name])
        is_imputed = np.ptp(code.reshape(n_copies(columns), -1), axis=0).any()
        is_an_id = 2 * len(sizes) * n_copies(columns) > len(code)  # and is refused as a confounder
        if effective_sample_size(1.0 * sizes) >= _FEWEST_IMPLIED_CLUSTERS and not (is_imputed or is_an_id):
            return name
    return None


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
