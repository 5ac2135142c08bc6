"""Terms: how they are parsed, and the columns that they make."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from blipflow.estimators import PlanError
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
