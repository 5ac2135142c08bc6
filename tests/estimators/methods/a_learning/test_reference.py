"""Penalized A-learning against ITRSelect; tests/reference/pdwols/expected.json names each source.

Unpenalized A-learning is compared with drgee and DTRreg in the reference tests of PDR and pdWOLS.
"""

import numpy as np
import pytest
from helpers import assert_matches, blip_of, by_term, make_design, reference_cases, reference_data, xs

from blipflow.estimators import ALearning
from blipflow.estimators.methods.a_learning import ALearningMethod, ALearningOptions, differences

CASES = {case["name"]: case for case in reference_cases("pdwols")}
DATA = reference_data("pdwols", CASES["one_stage_dwols"])


def test_the_dantzig_budget_matches_itrselect(monkeypatch):
    case = CASES["one_stage_pal_2"]
    stage = make_design(DATA, "continuous", modifiers=xs(10))
    steps = ALearningMethod(ALearningOptions(variant="paper")).steps(stage, 1)
    nuisance = steps.nuisance()
    monkeypatch.setattr(differences, "_BUDGETS", np.array([2.0]))
    path = steps.path(nuisance, steps.initial(nuisance))
    assert_matches(blip_of(stage, path.coefs[0]), case["expected"]["psi"], case)


@pytest.mark.parametrize(("name", "tuning"), [("bic", "criterion"), ("cic", "concordance")])
def test_penalized_a_learning_matches_itrselect(name, tuning):
    case = CASES[f"one_stage_pal_{name}"]
    estimator = ALearning(outcome="continuous", better="higher", variant="paper", tuning=tuning)
    fit = estimator.fit(DATA.y, DATA.a, DATA[xs(10)])
    assert_matches(by_term(fit, "estimate"), case["expected"]["psi"], case)
