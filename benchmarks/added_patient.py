"""How well one added patient can be placed from everything that a run shares, on simulated cohorts.

The attacker knows every other patient, and trains a lasso on the shared figures of runs with other added patients.
An error of 1 is no better than guessing the mean.
"""

import json
import re
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LassoCV
from sklearn.model_selection import cross_val_predict

from blipflow.estimators import PDWOLS
from blipflow.estimators.results.tables.columns import COLUMNS

SETTINGS = {
    "inference": {"bootstrap": 0, "folds": 2, "split": False},
    "propensity_learner": "logistic",
    "outcome_learner": "linear",
}


def simulated(n: int, seed: int) -> pd.DataFrame:
    """The drug helps more at a higher eGFR."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"age": rng.normal(65, 10, n), "egfr": rng.normal(60, 15, n), "sex": rng.integers(2, size=n)})
    drug = rng.binomial(1, expit((x.age - 65) / 20))
    outcome = (x.age - 65) / 20 + x.sex / 2 + drug * (0.2 + (x.egfr - 60) / 25) + rng.normal(size=n)
    return x.assign(drug=drug, outcome=outcome)


def shared_figures(cohort: pd.DataFrame) -> dict[object, float]:
    """Every number in the shared rule and tables."""
    fit = PDWOLS(better="higher").fit(cohort.outcome, cohort.drug, cohort[["age", "egfr"]], cohort[["sex"]], **SETTINGS)
    figures = {}
    for key, part in pd.json_normalize(fit.shared.rule.stage(1).model_dump()).iloc[0].items():
        numbers = re.findall(r"-?\d+\.\d+(?:e-?\d+)?", json.dumps(part, default=str))
        figures |= {(key, k, ""): float(number) for k, number in enumerate(numbers)}
    for name in COLUMNS:
        numbers = getattr(fit.shared, name).select_dtypes("number").stack()
        figures |= {(name, *cell): number for cell, number in numbers.items()}
    return figures


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for n in (300, 3000):
        cohort, added = simulated(n, 0), simulated(120, 99)
        runs = pd.DataFrame(
            [shared_figures(pd.concat([cohort, added[k : k + 1]], ignore_index=True)) for k in added.index]
        )
        runs = runs.dropna(axis=1).loc[:, lambda figures: figures.nunique() > 1]
        z = ((runs - runs.mean()) / runs.std()).to_numpy()
        lasso = LassoCV(cv=3, alphas=15, eps=0.02, max_iter=300, tol=0.01)
        errors = added.apply(
            lambda truth, z=z, lasso=lasso: (cross_val_predict(lasso, z, truth, cv=4) - truth).std() / truth.std()
        )
        print(f"{n} patients, error in SDs:", errors.round(2).to_dict())
