"""The recommended groups: their effects, their description and their calibration."""

import numpy as np
import pandas as pd
import pytest
from helpers import simulate
from numpy.testing import assert_allclose

from blipflow.estimators import PDWOLS, BenefitScore

HIGHER = {"outcome": "continuous", "better": "higher"}


@pytest.mark.slow
@pytest.mark.parametrize("how", ["splits", "bootstrap"])
def test_validation_removes_the_optimism_of_subgroup_effects(how):
    estimator, rows = BenefitScore(**HIGHER, penalty="none", augment=False), []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        data = rng.normal(size=300), rng.binomial(1, 0.5, 300), rng.normal(size=(300, 15))
        fit = estimator.fit(*data, inference={"bootstrap": 0, "folds": 0, "subgroups": how, "repeats": 10})
        rows.append(fit.enhanced.iloc[-1])
    table = pd.DataFrame(rows)
    assert abs(table.estimate.mean()) < 0.15 < 0.3 < table.apparent.mean()


def test_the_groups_are_described_and_the_ranking_is_calibrated():
    y, a, x = simulate("continuous", 5000)
    fit = PDWOLS(**HIGHER).fit(y, a, x, inference={"bootstrap": 0})
    profile = fit.profile.set_index(["recommended", "term"])
    assert_allclose(profile["mean"].unstack(), x.groupby(fit.recommend(x)).mean())
    assert profile.p["1", "x1"] < 1e-10 < 0.05 < profile.p["1", "x4"]
    assert fit.calibration.estimate.is_monotonic_increasing
    assert_allclose(fit.calibration.estimate, fit.calibration.predicted, atol=0.2)
