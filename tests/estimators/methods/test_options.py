"""Methods' options."""

import pytest
from helpers import simulate

from blipflow.estimators import (
    BenefitScore,
    PlanError,
    ValueSearch,
)


@pytest.mark.parametrize(
    "estimator",
    [
        ValueSearch(better="higher", pilot="outcome"),
        BenefitScore(outcome="continuous", better="higher", score="boosted", fixed_penalty=1),
        BenefitScore(outcome="continuous", better="higher", loss="flipped", cutoff=1),
    ],
)
def test_an_option_that_would_do_nothing_is_refused(estimator):
    with pytest.raises(PlanError):
        estimator.fit(*simulate("continuous"))
