"""The manuscript's paragraph says what the sandwich really allowed for."""

import numpy as np
import pytest
from helpers import results_of, simulate

from blipflow.estimators import PDWOLS, BenefitScore, QLearning
from blipflow.tasks.report.methods_text import _sandwich

Y, A, X = simulate("continuous")
LOST = {"y": np.where(np.arange(600) % 5, Y, np.nan), "missing": {"outcome": "weight"}}


@pytest.mark.parametrize(
    ("estimator", "options", "clause"),
    [
        (PDWOLS(better="higher"), {}, " that allows for the estimated nuisance models"),
        (PDWOLS(better="higher"), {"propensity": 0.5}, ""),
        (QLearning(better="higher"), {"propensity_learner": "lasso"}, ""),
        (
            PDWOLS(better="higher"),
            {"propensity_learner": "lasso"},
            " that treats the flexible treatment model as known",
        ),
        (
            BenefitScore(outcome="continuous", better="higher"),
            {},
            " that treats the flexible treatment model and the augmentation as known",
        ),
        (
            PDWOLS(better="higher"),
            LOST,
            " that allows for the estimated logistic treatment model"
            " but treats the weights for missing outcomes as known",
        ),
    ],
)
def test_the_variance_is_described_by_what_was_stacked(estimator, options, clause):
    fit = estimator.fit(**{"y": Y, "a": A, "modifiers": X} | options)
    assert _sandwich(results_of(fit)) == f"a sandwich variance{clause}"
