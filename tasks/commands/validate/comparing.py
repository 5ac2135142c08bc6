"""The tables that set a validation's patients beside the run's own."""

import numpy as np
import pandas as pd

from ....estimators.columns.labels import text
from ....estimators.nuisance.propensity import LEAST_PROPENSITY
from ....estimators.results.external.populations import Population, compare_populations, shares_of
from ....estimators.results.external.results import ExternalResults
from ...runs.folder import RunFolder

_SHARES = {"stage": "int64", "measure": "str", "arm": "str", "run_share": "float64", "share": "float64"}


def populations_table(run: RunFolder, fitted: Population, new: Population, results: ExternalResults) -> pd.DataFrame:
    """Each of the run's covariates that these data have too."""
    columns = [name for name in run.plan.specification.covariates(fitted.frame.columns) if name in new.frame]
    categories = {name for stage in results.cohort.stages for name in stage.sources.encoding.levels}
    return compare_populations(fitted, new, columns, categories, results.disclosure)


def shares_table(run: RunFolder, fitted: Population, results: ExternalResults) -> pd.DataFrame:
    """By stage, the share of each population's rows that had each arm, were advised it, or give cause for doubt."""
    advice, propensities = run.table("patients/recommendations"), run.table("patients/nuisance")
    lines = []
    for index, stage in enumerate(run.rule.stages):
        arms = [text(arm) for arm in stage.arms]
        in_run = _of_the_run(advice[advice["stage"] == index + 1], propensities[propensities["stage"] == index + 1])
        for measure, values in _of_the_new(results, index, np.array(arms)).items():
            before = _shares(in_run.get(measure), arms, fitted.n_copies, results)
            now = _shares(values, arms, results.cohort.sampling.n_imputations, results)
            line = {"stage": index + 1, "measure": measure}
            lines += [line | {"arm": arm or None, "run_share": before.get(arm), "share": now[arm]} for arm in now]
    return pd.DataFrame(lines, columns=list(_SHARES)).astype(_SHARES)


def _of_the_run(advice: pd.DataFrame, propensities: pd.DataFrame) -> dict[str, np.ndarray]:
    """Each row's arm, or flag, by measure. An earlier release did not look for unsupported regions."""
    measures = {name: advice[name].to_numpy() for name in ("received", "recommended", "unsupported") if name in advice}
    least = propensities.filter(regex=r"^propensity\[").min(axis=1).to_numpy()
    return measures | {"outside_range": np.zeros(len(advice), bool), "poor_overlap": least < LEAST_PROPENSITY}


def _of_the_new(results: ExternalResults, index: int, arms: np.ndarray) -> dict[str, np.ndarray]:
    rows = results.cohort.stages[index].patient
    return {
        "received": arms[results.cohort.stages[index].arm[rows]],
        "recommended": arms[results.recommended(index)],
        "outside_range": results.advice.outside[index, rows],
        "unsupported": results.advice.unsupported[index, rows],
        "poor_overlap": results.overlaps[index].propensity.min(axis=0) < LEAST_PROPENSITY,
    }


def _shares(values: np.ndarray | None, arms: list[str], n_copies: int, results: ExternalResults) -> dict[str, float]:
    """By arm or, for a flag, under the empty name."""
    if values is None:
        return {}
    counts = {"": values.sum()} if values.dtype == bool else {arm: np.sum(values == arm) for arm in arms}
    by_name = {name: float(count / n_copies) for name, count in counts.items()}
    return shares_of(by_name, len(values) / n_copies, results.disclosure)
