"""A split sample gives intervals, or says why not."""

import numpy as np
import pandas as pd
import pytest
from helpers import by_term, warning_names

from blipflow.estimators import PDWOLS, BenefitScore

SPLIT = {"bootstrap": 0, "folds": 0, "split": True, "subgroups": "none"}


@pytest.mark.parametrize("estimator", [PDWOLS, BenefitScore])
def test_a_half_too_small_for_every_candidate_gives_intervals_for_the_selected_terms(estimator):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(200, 20))).add_prefix("x")
    a = rng.integers(2, size=200)
    y = 2 * a * x.x1 + rng.normal(size=200)
    fit = estimator(outcome="continuous", better="higher").fit(y, a, x, inference=SPLIT)
    assert by_term(fit, "split_low")["x1"] > 0
    assert "split_unavailable" not in warning_names(fit)


@pytest.mark.parametrize("options", [{"loss": "outcome_weighted"}, {"custom_loss": lambda y, eta: (y - eta) ** 2}])
def test_a_loss_that_never_has_intervals_does_not_blame_the_size_of_the_half(options):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(150, 2))).add_prefix("x")
    estimator = BenefitScore(outcome="continuous", better="higher", fixed_penalty=0.1, **options)
    fit = estimator.fit(1 + rng.random(150), rng.integers(3, size=150), x, inference=SPLIT)
    assert fit.coefficients.split_low.isna().all()
    assert "split_unavailable" not in warning_names(fit)
