"""From a table and one stage of a plan to that decision's arrays."""

import numpy as np
import pandas as pd

from ..columns import labels
from ..columns.numbers import as_numbers, refuse_rows
from ..core.arrays import Flags, Floats, Ints
from ..core.errors import DataError, PlanError, counted, quoted
from ..core.notes import Note
from ..spec.specification import Propensity, StagePlan, Treatment
from ..terms import Columns, Encoding, RowGrouping, Term, learn_encoding
from ..terms.encoding import RARE, SMALLEST_LEVEL
from .cohort import StageData
from .covariates import Covariates
from .imputation import missing_flags
from .nonlinear_terms import Baseline, add_nonlinear_terms
from .sites import categories_with_one_arm, read_sites, site_terms
from .sources import Sources

SMALLEST_ARM = 5


def build_stage(
    table: Columns,
    reached: Flags,
    plan: StagePlan,
    terms: dict[str, Term],
    baseline: Baseline,
    grouping: RowGrouping,
    cluster: str | None,
    n_informative: float,
) -> StageData:
    """The period of the patients who `reached` a stage. `terms` holds the parsed form of each term's text.

    `cluster` is the plan's column of sites, and `n_informative` the number of these rows' outcomes or events.
    """
    columns = table.take(reached)
    of_sites = site_terms(plan, terms, columns, cluster, grouping.copies)

    def encoding_of(texts: tuple[str, ...]) -> Encoding:
        return learn_encoding([terms[text] for text in texts if text not in of_sites], columns, grouping)

    arm, arms = read_arms(columns[plan.treatment.column], plan.treatment)
    adjusted_for = tuple(dict.fromkeys(plan.candidates + plan.confounders))
    encoding = encoding_of(adjusted_for)
    modifiers = encoding.subset(k for k, column in enumerate(encoding.columns) if column.term in plan.candidates)
    if "Intercept" in modifiers.names:
        raise PlanError("A modifier is called 'Intercept'. The rule has its own; remove or rename that column.")
    forced_names = encoding_of(plan.forced).names
    forced = [column.name in forced_names or column.term in plan.forced for column in modifiers.columns]

    def with_flags(encoding: Encoding) -> tuple[Floats, tuple[str, ...]]:
        values, flags = encoding.encode(columns), missing_flags(columns, encoding.sources, grouping.copies)
        return np.column_stack([values, *flags.values()]) if flags else values, (*encoding.names, *flags)

    values, names = with_flags(encoding)
    categories = categories_with_one_arm(plan, terms, columns, arm, values, grouping.copies)
    site_names = filter(None, [cluster, *of_sites.values(), *categories])
    sites = read_sites(columns, site_names, cluster, arm, values, n_informative, grouping.copies)
    site_columns = sites.as_covariates(arm, values, grouping.copies) if sites else None
    linear = Covariates(values, names, of_sites=site_columns)
    covariates = add_nonlinear_terms(linear, encoding, baseline)
    propensity_covariates = linear if covariates.nonlinear else None  # nonlinear terms are the outcome model's alone
    if plan.propensity.terms is not None and plan.propensity.terms != adjusted_for:
        propensity_covariates = Covariates(*with_flags(encoding_of(plan.propensity.terms)), of_sites=site_columns)

    notes = []
    if plan.treatment.reference is None and isinstance(arms[0], str):
        _require_reference_unneeded(plan.propensity, arms)
        notes.append(Note("reference_assumed", arm=arms[0]))
    if encoding.pooled:
        counted_as = "rows" if grouping.patient is None else "patients"
        pooled = tuple(encoding.pooled)
        notes.append(Note("rare_levels", least=SMALLEST_LEVEL, counted=counted_as, level=RARE, columns=pooled))
    return StageData(
        patient=np.flatnonzero(reached),
        treatment=plan.treatment.column,
        arms=arms,
        arm=arm,
        covariates=covariates,
        encoding=modifiers,
        sources=Sources.of(encoding, columns),
        forced=np.array(forced, bool),
        propensity_covariates=propensity_covariates,
        known_propensity=_known_propensity(columns, plan.propensity, len(arms)),
        clip=plan.propensity.clip,
        learner=plan.propensity.learner,
        sites=sites,
        notes=tuple(notes),
    )


def read_arms(column: pd.Series, treatment: Treatment) -> tuple[Ints, tuple[labels.Label, ...]]:
    """Each row's arm, and the arms' labels with the reference first."""
    codes, found, counts = labels.factorize(column)
    name = treatment.column
    if len(found) < 2:
        raise DataError(f"'{name}' has one arm only, so there is nothing to compare. Include another arm.")
    n_small = int((counts < SMALLEST_ARM).sum())
    if n_small:
        raise DataError(
            f"'{name}' has {counted(n_small, 'arm')} of fewer than {SMALLEST_ARM} rows. "
            "Correct misspelt labels, or leave those rows out."
        )
    if treatment.reference is not None:
        reference = labels.position(treatment.reference, found)
    elif isinstance(found[-1], str):
        reference = int(counts.argmax())  # the commonest, so that spelling does not matter
    else:
        reference = 0  # the lowest number
    if reference is None:
        raise PlanError(f"The reference '{treatment.reference}' is not an arm of '{name}': {quoted(found)}.")
    order = [reference, *(k for k in range(len(found)) if k != reference)]
    return np.argsort(order)[codes], tuple(found[k] for k in order)


def _require_reference_unneeded(propensity: Propensity, arms: tuple[labels.Label, ...]) -> None:
    """Unless the arms are equally likely, a given propensity means nothing without a named reference."""
    if propensity.column or propensity.known not in (None, 1 / len(arms)):
        raise PlanError(
            f"The propensity is that of the arm that is not the reference, so name the reference: {quoted(arms)}."
        )


def _known_propensity(columns: Columns, propensity: Propensity, n_arms: int) -> Floats | None:
    """The propensity that the plan gives, of shape (arms, rows); None if it is to be estimated."""
    if propensity.known is not None:
        if propensity.known * (n_arms - 1) >= 1:
            raise PlanError(
                f"With {n_arms} arms, a known propensity of {propensity.known} leaves none for the reference."
            )
        others = np.full((n_arms - 1, len(columns)), propensity.known)
    elif propensity.column is not None:
        if n_arms > 2:
            raise PlanError(f"A propensity column is for two arms, and there are {n_arms}. Give terms instead.")
        others = as_numbers(columns[propensity.column])[None]
        refuse_rows(
            ~((others[0] > 0) & (others[0] < 1)),
            f"The propensity '{propensity.column}' is not strictly between 0 and 1",
            "It must be the probability of treatment, not the treatment received.",
        )
    else:
        return None
    return np.vstack([1 - others.sum(axis=0), others])
