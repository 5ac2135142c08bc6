import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from blipflow.estimators.building import build_cohort
from blipflow.estimators.decision import Decision
from blipflow.estimators.specification import Specification

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"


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


def make_decision(frame, outcome, treatment="a", y="y", exposure=None, **stage):
    parts = {
        "outcome": {"column": y, "type": outcome, "better": "higher", "exposure": exposure},
        "stages": [{"treatment": {"column": treatment}, **stage}],
    }
    return Decision(build_cohort(frame, Specification.parse(parts)))


def main_effects(decision, coef):
    """Baseline coefficients in the data's units."""
    basis = decision.basis
    slopes = coef[1 : decision.q] / basis.sd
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
