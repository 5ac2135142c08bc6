"""Penalized A-learning against ITRSelect; tests/reference/pdwols/expected.json names each source.

Unpenalized A-learning is compared with drgee and DTRreg in the reference tests of PDR and pdWOLS.
"""

import numpy as np
import pytest
from helpers import assert_matches, by_term, reference_cases, reference_data, xs

from blipflow.estimators import ALearning

CASES = {case["name"]: case for case in reference_cases("pdwols")}
DATA = reference_data("pdwols", CASES["one_stage_dwols"])


def test_the_dantzig_budget_matches_itrselect():
    case = CASES["one_stage_pal_2"]
    fit = ALearning(outcome="continuous", better="higher", variant="paper").fit(DATA.y, DATA.a, DATA[xs(10)])
    budgets = fit.path.assign(budget=1 / fit.path["lambda"]).replace({"Intercept": "(Intercept)"})
    at_two = budgets.groupby("term").apply(lambda term: np.interp(2, term.budget, term.estimate))
    assert_matches(at_two, case["expected"]["psi"], case)


@pytest.mark.parametrize(("name", "tuning"), [("bic", "criterion"), ("cic", "concordance")])
def test_penalized_a_learning_matches_itrselect(name, tuning):
    case = CASES[f"one_stage_pal_{name}"]
    estimator = ALearning(outcome="continuous", better="higher", variant="paper", tuning=tuning)
    fit = estimator.fit(DATA.y, DATA.a, DATA[xs(10)])
    assert_matches(by_term(fit, "estimate"), case["expected"]["psi"], case)
