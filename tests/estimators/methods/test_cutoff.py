"""Cut-offs and capacities, which every method shares."""

import pytest
from helpers import simulate

from blipflow.estimators import PDWOLS, BenefitScore

HIGHER = {"outcome": "continuous", "better": "higher"}


@pytest.mark.parametrize("estimator", [BenefitScore, PDWOLS])
def test_cutoffs(estimator):
    y, a, x = simulate("continuous", 1000)
    plain = estimator(**HIGHER).fit(y, a, x).benefit(x)
    assert list(estimator(**HIGHER, cutoff=0.5).fit(y, a, x).recommend(x)) == list(plain > 0.5)
    assert estimator(**HIGHER, cutoff_quantile=0.1).fit(y, a, x).recommend(x).mean() == 0.9
    assert estimator(**HIGHER, capacity=0.2).fit(y, a, x).recommend(x).mean() == 0.2
    assert list(estimator(**HIGHER, capacity=0.9).fit(y, a, x).recommend(x)) == list(plain > 0)
