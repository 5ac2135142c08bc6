import re

import numpy as np
import pandas as pd
import pytest
from helpers import make_design, simulate
from numpy.testing import assert_allclose

from blipflow.estimators import PDR, DataError, Fit, Inference, PlanError, Rule
from blipflow.estimators.methods.pdwols import PDWOLSMethod
from blipflow.estimators.terms import Columns, Encoding, learn_encoding, parse_term

FRAME = pd.DataFrame({
    "age": [40.0, 50, 60, 70],
    "cd4.base": [1.0, 2, 3, 4],
    "dose (mg/kg)": [1.0, 4, 9, 16],
    "class": ["b", "a", "b", "c"],
    "grade": [1, 2, 2, 3],
})  # fmt: skip


def encoding(*terms, frame=FRAME):
    return learn_encoding([parse_term(term, frame.columns) for term in terms], Columns(frame))


@pytest.mark.parametrize(
    ("term", "columns"),
    [
        ("dose (mg/kg)", {"dose (mg/kg)": [1, 4, 9, 16]}),
        ("sqrt(`dose (mg/kg)`)", {"sqrt(dose (mg/kg))": [1, 2, 3, 4]}),
        ("cd4.base^2", {"cd4.base^2": [1, 4, 9, 16]}),
        ("log(grade + 1e0)", {"log(grade + 1)": np.log([2, 3, 3, 4])}),
        ("I(age / grade^-1)", {"age / (grade^-1)": [40, 100, 120, 210]}),
        ("age:grade^2", {"age:grade^2": [40, 200, 240, 630]}),
        ("class", {"class[a]": [0, 1, 0, 0], "class[c]": [0, 0, 0, 1]}),
        ("C(grade, 1)", {"grade[2]": [0, 1, 1, 0], "grade[3]": [0, 0, 0, 1]}),
        ("age:C(class, 'a')", {"age:class[b]": [40, 0, 60, 0], "age:class[c]": [0, 0, 0, 70]}),
        ("age*grade", {"age": FRAME.age, "grade": FRAME.grade, "age:grade": [40, 100, 120, 210]}),
    ],
)
def test_terms(term, columns):
    learnt = encoding(term, frame=pd.concat([FRAME] * 5))
    assert list(learnt.names) == list(columns)
    assert_allclose(learnt.encode(FRAME).T, list(columns.values()))


@pytest.mark.parametrize(
    "term",
    [
        "open('x')",
        "age + grade",
        "[age]",
        "log(age, 2)",
        "2^3",
        "age.real.x()",
        "log(" * 200,
        "age if age else 1",
        "",
    ],
)
def test_anything_else_is_refused(term):
    with pytest.raises(PlanError, match="neither a column nor a valid term"):
        parse_term(term, FRAME.columns)


def test_a_stored_spline_is_the_same_curve_and_straight_beyond_its_knots():
    frame = pd.DataFrame({"x": np.linspace(0, 10, 101)})
    learnt = encoding("spline(x, 4)", frame=frame)
    stored = Encoding.model_validate_json(learnt.model_dump_json())
    assert_allclose(stored.encode(frame[7:9]), learnt.encode(frame)[7:9])
    assert_allclose(np.diff(stored.encode(pd.DataFrame({"x": [20.0, 30, 40]})), 2, axis=0), 0, atol=1e-9)
    design = np.c_[np.ones(101), learnt.encode(frame)]
    first, *_, second_last, last = learnt.columns[0].parts[0].knots
    cubes = [
        (np.maximum(frame.x - k, 0) ** 3 - np.maximum(frame.x - last, 0) ** 3) / (last - k)
        for k in (first, second_last)
    ]
    natural = frame.x + cubes[0] - cubes[1]  # a natural spline on the same knots, in the truncated power basis
    assert_allclose(design @ np.linalg.lstsq(design, natural)[0], natural, atol=1e-8)


@pytest.fixture(scope="module")
def fitted():
    rng, n = np.random.default_rng(0), 4000
    x = pd.DataFrame(
        {"age": rng.normal(60, 10, n), "sex": rng.choice(["f", "m"], n, p=[0.4, 0.6]), "noise": rng.random(n)}
    )
    a = rng.choice(["drug", "usual"], n)
    y = rng.poisson(np.exp(1 + (a == "drug") * (-0.04 * (x.age - 60) + 0.4 * (x.sex == "f"))))
    return PDR(outcome="count", better="lower").fit(y, a, x, reference="usual"), x


def test_a_rule_read_from_json_needs_only_its_own_columns(fitted):
    fit, x = fitted
    stored = Rule.model_validate_json(fit.rule.model_dump_json())
    pd.testing.assert_series_equal(stored.recommend(x[["sex", "age"]]), fit.recommend(x))


def test_the_sentence_states_the_rule_that_is_applied(fitted):
    fit, x = fitted
    pattern = r"Choose drug when sex is m and age is above ([\d.]+), or sex is f and age is above ([\d.]+); other"
    men, women = map(float, re.search(pattern, fit.summary()).groups())
    assert abs(men - 60) < 2
    assert abs(women - 70) < 2
    assert np.mean((x.age > np.where(x.sex == "f", women, men)) == (fit.recommend(x) == "drug")) > 0.998


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.rename(columns={"age": "Age"}), "no column 'age'. Did you mean 'Age'"),
        (lambda x: x.assign(sex="woman"), "'sex' has a category that the rule was not fitted on in 4,000 rows"),
        (lambda x: x.assign(age=np.nan), "'age' is missing"),
        (lambda x: x.assign(age="old"), "'age' must hold numbers"),
    ],
)
def test_new_patients_are_never_scored_on_a_guess(fitted, change, message):
    with pytest.raises(DataError, match=message):
        fitted[0].recommend(change(fitted[1]))


def test_arrays_work_like_frames():
    y, a, x = simulate()
    estimator = PDR(outcome="count", better="lower")
    from_arrays = estimator.fit(list(y), a.astype(bool), x.to_numpy())
    assert list(from_arrays.recommend(x.to_numpy())) == list(estimator.fit(y, a, x).recommend(x) == 1)


def test_numbers_held_as_objects_are_numbers_and_one_patient_may_be_a_dict():
    y, a, x = simulate()
    fit = PDR(outcome="count", better="lower").fit(y, a, x.round(1).astype(object))
    assert "x1" in fit.selected
    assert list(fit.recommend(dict.fromkeys(x, 0) | {"x1": 2})) == [1]


def test_a_score_worked_out_by_hand_gives_the_rules_choice():
    y, a, x = simulate(n=2000)
    x["x1"] = 2020 + x.x1
    fit = PDR(outcome="count", better="lower").fit(y, a, x, forced=["x2"])
    formula = re.search("the score (.*) is below 0", fit.summary())[1]
    by_hand = x.eval(formula.translate(str.maketrans("×", "*", ",[]")))
    assert np.mean((by_hand < 0) == (fit.recommend(x) == 1)) > 0.995


def test_a_curved_rule_is_stated_in_ranges_of_its_column():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"dose": rng.uniform(0, 10, 3000), "a": rng.binomial(1, 0.5, 3000)})
    frame["y"] = frame.a * (4 - (frame.dose - 5) ** 2) + rng.normal(0, 0.1, 3000)
    cohort = make_design(frame, "continuous", forced=["dose", "dose^2"]).cohort
    fit = Fit(run_analysis(PDWOLSMethod(), cohort, Inference(bootstrap=0, folds=0), 1))
    assert_allclose(
        np.array(re.search("dose is between (.*) and (.*);", fit.summary()).groups(), float), [3, 7], atol=0.01
    )
