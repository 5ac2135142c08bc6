"""What rounding costs: the regret of rules fitted with `rounding: auto` and `none` to the same simulated patients.

python benchmarks/rounding.py
"""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

from blipflow.estimators import Fit
from blipflow.estimators.core.refs import InMemory
from blipflow.estimators.core.runner import IN_PROCESS
from blipflow.estimators.data.dataset import CohortFlow, Dataset
from blipflow.estimators.pipeline import order
from blipflow.schemas import Plan

REPLICATES = {300: 100, 2000: 25}  # by the number of patients
EFFECTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "wave": lambda z: np.sin(2 * z),
    "step": lambda z: np.where(z > 0.37, 0.8, -0.8),
    "bowl": lambda z: 0.7 * (z**2 - 1),
    "line": lambda z: 0.8 * z,
}
# Each is the form of the effect, the modifier's term, and the method.
DESIGNS = {
    "spline term": ("wave", "spline(age, 5)", {"name": "pdwols"}),
    "trees, step": ("step", "age", {"name": "benefit_score", "score": "boosted"}),
    "trees, wave": ("wave", "age", {"name": "benefit_score", "score": "boosted"}),
    "additive": ("bowl", "age", {"name": "benefit_score", "score": "additive"}),
    "hinge": ("line", "age", {"name": "benefit_score", "loss": "flipped_hinge", "fixed_penalty": 1}),
}


def patients(effect: str, n: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    z, other = rng.normal(size=(2, n))
    treated, benefit = rng.binomial(1, expit(0.5 * z - 0.5 * other)), EFFECTS[effect](z)
    y = 0.5 * z + 0.5 * other + treated * benefit + rng.normal(size=n)
    return pd.DataFrame({"age": 60 + 12 * z, "other": other, "treated": treated, "y": y, "benefit": benefit})


def regret(design: str, rounding: str, training: pd.DataFrame, new: pd.DataFrame) -> float:
    """The mean outcome that new patients lose, against the best rule."""
    _, term, method = DESIGNS[design]
    plan = Plan.parse({
        "name": "rounding",
        "outcome": {"column": "y", "type": "continuous", "better": "higher"},
        "treatment": {"column": "treated"},
        "modifiers": [term, "other"],
        "method": method | {"rounding": rounding, "baseline": "linear"},
        "propensity": {"learner": "logistic"},
        "inference": {"bootstrap": 0, "folds": 0, "split": False, "learner": "linear"},
    })  # fmt: skip
    dataset = InMemory(Dataset(table=InMemory(training), flow=CohortFlow(len(training))))
    fit = Fit(order.analyse(IN_PROCESS, dataset, plan.settings).load(), plan.specification, ())
    return float((new.benefit.clip(lower=0) - new.benefit * fit.recommend(new)).mean())


def main() -> None:
    warnings.simplefilter("ignore")
    print("| Design | Patients | Regret, exact | Rounded | Difference (SE) |\n|---|---|---|---|---|")
    for design, (effect, _, _) in DESIGNS.items():
        new = patients(effect, 5000, seed=10**6)
        for n, replicates in REPLICATES.items():
            samples = (patients(effect, n, seed) for seed in range(replicates))
            exact, rounded = np.transpose(
                [[regret(design, how, each, new) for how in ("none", "auto")] for each in samples]
            )
            error = (rounded - exact).std(ddof=1) / np.sqrt(replicates)
            figures = f"{exact.mean():.4f} | {rounded.mean():.4f} | {(rounded - exact).mean():+.4f} ({error:.4f})"
            print(f"| {design} | {n:,} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
