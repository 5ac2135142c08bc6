import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from blipflow.estimators.data.build import build_cohort
from blipflow.estimators.data.stage_design import StageDesign
from blipflow.estimators.nuisance.censoring import weighted_sample
from blipflow.estimators.spec.specification import Specification

ROOT = Path(__file__).parents[2]
REFERENCE = ROOT / "tests" / "reference"
RELEASE = ROOT / "tests" / "stored" / "release-8108770"
FORMAT_1_RUNS = ROOT / "tests" / "stored" / "format-1"  # one plan's folder of runs
# The arguments of `fit` that keep the propensity logistic and the value's outcome model linear, whatever the data say.
SIMPLE_MODELS = {"propensity_learner": "logistic", "outcome_learner": "linear"}


def public_data(name):
    """Public data sets are not in the repository; tests that need one skip without it."""
    path = Path(os.environ.get("BLIPFLOW_PUBLIC_DATA", ROOT.parent / "shared" / "data"), name)
    if not path.exists():
        pytest.skip(f"{name} is not in BLIPFLOW_PUBLIC_DATA")
    return path


def reference_cases(method):
    return json.loads((REFERENCE / method / "expected.json").read_text())


def reference_data(method, case):
    return pd.read_csv(REFERENCE / method / case["data"])


def xs(count, prefix="x"):
    return [f"{prefix}{k + 1}" for k in range(count)]


def by_term(fit, column, stage=1, arm=None):
    table = fit.coefficients[fit.coefficients.stage == stage]
    table = table if arm is None else table[table.arm == arm]
    return table.set_index("term")[column].rename({"Intercept": "(Intercept)"})


def assert_matches(ours, expected, case):
    assert_allclose([ours[term] for term in expected], list(expected.values()), **case["tolerance"])


def make_design(frame, outcome, treatment="a", y="y", exposure=None, better="higher", **stage):
    parts = {
        "outcome": {"column": y, "type": outcome, "better": better, "exposure": exposure},
        "stages": [{"treatment": {"column": treatment}, **stage}],
    }
    return StageDesign(weighted_sample(build_cohort(frame, Specification.parse(parts))))


def cohort_of(y, a, x, outcome="count"):
    return make_design(x.assign(y=y, a=a), outcome, better="lower", modifiers=list(x)).cohort


def results_of(fit):
    """What the steps returned, which a Fit keeps to itself."""
    return fit._results


def steps_of(fit, index=0):
    """The method's steps on one stage of a fit's data, with the default seed."""
    results = results_of(fit)
    return results.method.steps(results.design(index), 1)


def blip_of(stage, coef):
    return dict(zip(["(Intercept)", *stage.data.encoding.names], stage.layout.blip_coefficients(coef)[0], strict=True))


def main_effects(stage, coef):
    """Baseline coefficients in the data's units."""
    basis = stage.basis
    slopes = coef[1 : stage.layout.n_main] / basis.sd
    return dict(zip(["(Intercept)", *basis.names[1:]], [coef[0] - slopes @ basis.mean, *slopes], strict=True))


def simulate(outcome="count", n=600, seed=0, slope=-1.0, p=4):
    """Confounded by x1 and x2; the effect on the link scale is 0.3 + slope * x1."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(n, p)), columns=xs(p))
    a = rng.binomial(1, expit(0.5 * x.x1 - 0.5 * x.x2))
    eta = (0.2 + 0.4 * x.x1 + 0.5 * x.x2 + a * (0.3 + slope * x.x1)).to_numpy()
    if outcome == "continuous":
        return eta + rng.normal(size=n), a, x
    return (rng.poisson(np.exp(eta)) if outcome == "count" else rng.binomial(1, expit(eta))), a, x


def warning_names(fit):
    return {note.name for note in fit.warnings}


def registry(n=500, seed=0):
    """A small simulated extract in which the drug helps older patients."""
    y, a, x = simulate("count", n, seed)
    return pd.DataFrame({
        "patient": [f"{k:05}" for k in range(n)],
        "age": (60 + 10 * x.x1).round(1),
        "cost": np.exp(7 + x.x2).round(2),
        "region": np.where(x.x3 > 0.5, "North", np.where(x.x3 < -0.5, "South", "East")),
        "drug": np.where(a == 1, "new", "usual"),
        "visits": y,
    })  # fmt: skip


PLAN = {
    "name": "study",
    "data": {"source": "extract.csv", "id": "patient"},
    "outcome": {"column": "visits", "type": "count", "better": "lower"},
    "treatment": {"column": "drug", "reference": "usual"},
    "modifiers": ["age", "region"],
    "confounders": ["log(cost)"],
    "inference": {"bootstrap": 4, "folds": 3},
}


def write_study(folder, frame=None, **changes):
    """Write a plan and its data, and return the plan's path. JSON is YAML."""
    (registry() if frame is None else frame).to_csv(folder / "extract.csv", index=False)
    (folder / "plan.yaml").write_text(json.dumps(PLAN | changes))
    return folder / "plan.yaml"


def computed(summary):
    return {name for name, status in summary.steps.items() if status == "computed"}


def read_table(summary, name, folder="tables"):
    return pd.read_parquet(summary.run_dir / folder / f"{name}.parquet")


def assert_same_results(summary, other):
    """To the last bit."""
    ours, theirs = (json.loads((run.run_dir / "manifest.json").read_text())["artifacts"] for run in (summary, other))
    names = [name for name in ours if name.endswith(".parquet") or name == "rule.json"]
    assert names
    assert [name for name in names if ours[name] != theirs[name]] == []
