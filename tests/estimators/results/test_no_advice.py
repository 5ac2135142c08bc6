"""The caution under a rule that gives everybody one arm. All data are simulated."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from blipflow.estimators import PDWOLS

FOLDS = {"folds": 3, "bootstrap": 0}
ARMS = np.array(["placebo", "B", "C"])


def caution(fit):
    return "".join(line for line in fit.summary().splitlines() if line.startswith("This is no advice"))


@pytest.mark.parametrize(("better", "sign"), [("higher", 1), ("lower", -1)])
@pytest.mark.parametrize("reference", ARMS)
@pytest.mark.parametrize(("effect_of_c", "is_clear"), [(1, False), (0.3, True)])
def test_the_arm_must_beat_every_other_whichever_is_the_reference(effect_of_c, is_clear, reference, better, sign):
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=(1500, 1)), rng.choice(ARMS, 1500)
    y = rng.normal((arm == "B") + effect_of_c * (arm == "C"))
    fit = PDWOLS(better=better).fit(sign * y, arm, x, reference=reference, inference=FOLDS)
    (chosen,) = set(fit.recommend(x))
    (rival,) = {"B", "C"} - {chosen}
    assert caution(fit) == ("" if is_clear else f"This is no advice: {chosen} was not shown to be better than {rival}.")


def test_an_arm_that_is_worse_on_average_is_no_advice():
    """C does most for the sick, who seldom get it. As published, overlap weights see little of them."""
    rng = np.random.default_rng(0)
    x, sick = rng.normal(size=(3000, 1)), rng.integers(2, size=3000)
    arm = np.where(sick, rng.choice(ARMS, 3000, p=[0.9, 0.05, 0.05]), rng.choice(ARMS, 3000))
    y = rng.normal(2 * (arm == "B") + (1 + 3 * sick) * (arm == "C"))
    published, default = (
        PDWOLS(better="higher", **options).fit(y, arm, x, {"sick": sick}, reference="placebo", inference=FOLDS)
        for options in ({"variant": "paper", "penalty": "none"}, {})
    )
    assert caution(published) == "This is no advice: B was not shown to be better than C."
    assert set(default.recommend(x)) == {"C"}


def test_the_summary_of_a_fit_without_folds_fits_no_outcome_model():
    class Unused(Ridge):
        def fit(self, *arguments, **options):
            pytest.fail("The outcome learner was fitted.")

    rng = np.random.default_rng(0)
    y, arm, x = rng.normal(size=500), rng.integers(2, size=500), rng.normal(size=(500, 1))
    assert "The same choice for everybody" in PDWOLS(better="higher").fit(y, arm, x, outcome_learner=Unused()).summary()
