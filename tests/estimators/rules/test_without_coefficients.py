"""A rule need not have coefficients. A tree has none."""

import pandas as pd
import pytest
from cases import TABLES
from helpers import simulate

from blipflow.estimators import PlanError, PolicyTree, Rule


@pytest.fixture(scope="module")
def fit():
    return PolicyTree(better="higher", depth=1).fit(*simulate("continuous", 1500), inference={"bootstrap": 3})


def test_it_is_valued_described_and_stored(fit):
    x = simulate(seed=1)[2]
    assert (fit.selected, fit.verdict.name) == (["x1"], "tailoring_helps")
    assert "Choose treatment = 1 when x1 is at most" in fit.summary()
    assert fit.coefficients.estimate[fit.coefficients.selected].isna().all()
    assert all(isinstance(getattr(fit, name), pd.DataFrame) for name in TABLES)
    stored = fit.rule.model_dump_json(exclude_none=True)
    assert "coefficients" not in stored
    assert Rule.model_validate_json(stored).recommend(x).equals(fit.recommend(x))


def test_a_rule_with_neither_part_or_an_unknown_curve_is_refused(fit):
    rule = fit.rule.model_dump()
    for curve, message in ((None, "needs `coefficients` or a `curve`"), ({"kind": "forest"}, "Upgrade blipflow")):
        with pytest.raises(PlanError, match=message):
            Rule.parse(rule | {"stages": [rule["stages"][0] | {"curve": curve}]})
