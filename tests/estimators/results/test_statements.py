"""The sentences about a rule and its gain."""

import re

import numpy as np
from helpers import simulate

from blipflow.estimators import PDR


def test_a_score_worked_out_by_hand_gives_the_rules_choice():
    y, a, x = simulate(n=2000)
    x["x1"] = 2020 + x.x1
    fit = PDR(outcome="count", better="lower", penalty="lasso").fit(y, a, x, forced=["x2"])
    formula = re.search("the score (.*) is below 0", fit.summary())[1]
    by_hand = x.eval(formula.translate(str.maketrans("×", "*", ",[]")))
    assert np.mean((by_hand < 0) == (fit.recommend(x) == 1)) > 0.995
