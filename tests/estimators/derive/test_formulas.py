"""What formulas give: by hand, against a slow rewrite, and with missing and faulty values."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blipflow.estimators import DataError, PlanError
from blipflow.estimators.columns.typed_column import TypedColumn
from blipflow.estimators.derive import Derivations

TABLE = pd.DataFrame({
    "age": [17.0, 65.0, 75.0, None],
    "dose (mg)": [0.1, 0.0, 2.5, 1.0],
    "sex": ["F", "M", None, "F"],
    "dx": pd.Categorical(["0389", "389", "I21.0", None]),
    "prior": ["None", "2", "0", None],
    "weight": ["78 kg", "1,200kg", None, "80"],
    "smoker": [1.0, 2.0, 2.0, None],
    "died": [0.0, 1.0, 0.0, None],
    "icd": pd.Categorical(["250.10", "250.1", "038.9", "V58"]),
    "born": pd.to_datetime(["2000-02-29", "1955-03-12", "1945-03-13", None]),
    "seen": pd.to_datetime(["2017-02-28 23:30", "2020-03-12 08:00", "2020-03-12 00:00", "2020-01-01 00:00"]),
    "partial": ["2019-03", "2019-03-05", None, "2019-03-07"],
    "stay": pd.to_timedelta([36, 24, None, 0], unit="h"),
})  # fmt: skip
LABELS = {"smoker": {1: "Never", 2: "Current"}, "died": {0: "Yes", 1: "No"}}


def derived(formula, table=TABLE, **others):
    columns = {name: TypedColumn(values, LABELS.get(name, {})) for name, values in table.items()}
    derivations = Derivations({"x": formula} | others)
    return derivations.apply(derivations.needed_for(["x"]), columns)


def values(formula, table=TABLE, **others):
    result = derived(formula, table, **others)
    assert result.faults["x"] == []
    return [None if pd.isna(value) else value for value in result.columns["x"].values]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("age >= 75", [0, 0, 1, None]),
        ("18 <= age < 75", [0, 1, 0, None]),
        ("-2^2 + `dose (mg)` * 10", [-3, -4, 21, 6]),
        ("`dose (mg)` + 0.2 <= 0.3", [1, 1, 0, 0]),
        ("`dose (mg)` + 0.2 == 0.3", [1, 0, 0, 0]),
        ("round(`dose (mg)`)", [0, 0, 3, 1]),
        ("max(age, 18)", [18, 65, 75, None]),
        ("sex == 'f' or age > 70", [1, 0, 1, 1]),
        ("sex = 'F' & age > 70", [0, 0, None, None]),
        ("NOT (sex in ['M'])", [1, 0, None, 1]),
        ("dx == 0389", [1, 0, 0, None]),
        ("dx not in [389]", [1, 0, 1, None]),
        ("starts_with(dx, 'i21', 03)", [1, 0, 1, None]),
        ("left(dx, 3)", ["038", "389", "I21", None]),
        ("smoker == 'Current'", [0, 1, 1, None]),
        ("smoker == 2", [0, 1, 1, None]),
        ("smoker - 1", [0, 1, 1, None]),
        ("coalesce(smoker, 'Unknown')", ["Never", "Current", "Current", "Unknown"]),
        ("coalesce(smoker, 1) == 'Current'", [0, 1, 1, 0]),
        ("coalesce(smoker, 'Never') == 2", [0, 1, 1, 0]),
        ("coalesce(died, false)", [1, 0, 1, 0]),
        ("icd == 250.10", [1, 0, 0, 0]),
        ("icd == 38.9", [0, 0, 0, 0]),
        ("days(born, add_days(born, stay))", [1.5, 1, None, None]),
        ("coalesce(age, 0)", [17, 65, 75, 0]),
        ("missing(sex)", [0, 0, 1, 0]),
        ("cut(age, [65, 75])", ["under 65", "65 to under 75", "75 or more", None]),
        ("case(age < 18, 'child', age < 70, 'adult', null)", ["child", "adult", None, None]),
        ("recode(smoker, {'Never': 0, 2: 10})", [0, 10, 10, None]),
        ("recode(prior, {'None': 0}, prior)", [0, 2, 0, None]),
        ("if_else(prior == 'None', null, prior)", [None, 2, 0, None]),
        ("if_else(`dose (mg)` > 0, log(`dose (mg)`) > 0, null)", [0, None, 1, 0]),
        ("number(weight, 'kg')", [78, 1200, None, 80]),
        ("age(born, seen)", [16, 65, 74, None]),
        ("days(2020-03-11, date(seen))", [-1107, 1, 1, -70]),
        ("days(stay)", [1.5, 1, None, 0]),
        ("year(born) + month(born)", [2002, 1958, 1948, None]),
        ("seen <= 2020-03-12", [1, 1, 1, 1]),
        ("seen == '2020-03-12'", [0, 1, 1, 0]),
        ("year(earliest(born, 1950-01-01))", [1950, 1950, 1945, 1950]),
        ("days(born, add_days(born, age))", [17, 65, 75, None]),
        ("date(year(born), 3, 12) == born", [0, 1, 0, None]),
        ("if_else(age > 18, month(partial), 0)", [0, 3, None, None]),
    ],
)
def test_by_hand(formula, expected):
    assert values(formula) == expected


def test_formulas_may_read_each_other_in_any_order():
    assert values("old and y == 'F'", y="sex", old="age > 10") == [1, 0, None, None]


@pytest.mark.parametrize(
    ("formula", "column", "problem", "rows"),
    [
        ("days(partial, seen)", "partial", "is not a whole date", [0]),
        ("missing(year(partial))", "partial", "is not a whole date", [0]),
        ("coalesce(prior, 0)", "prior", "is not a number", [0]),
        ("log(`dose (mg)`)", "x", "is infinite or undefined", [1]),
        ("recode(sex, {'F': 1})", "sex", "has a value that `recode` does not list", [1]),
        ("number(weight, 'lb')", "weight", "is not a number with the unit lb", [0, 1]),
        ("age and true", "age", "is used as a condition, but is neither 0 nor 1", [0, 1, 2]),
        ("date(2019, 2, age)", "x", "is not a whole date", [1, 2]),
        ("age(seen, born)", "x", "is an age below zero", [0, 1, 2]),
    ],
)
def test_an_unreadable_entry_is_a_fault_and_gives_no_value(formula, column, problem, rows):
    result = derived("y", y=formula)
    (fault,) = result.faults["x"]
    assert (fault.column.replace("y", "x"), fault.problem, np.flatnonzero(fault.rows).tolist()) == (
        column,
        problem,
        rows,
    )
    assert result.columns["x"].values[rows].isna().all()


def test_a_value_that_nobody_has_is_warned_of():
    assert [note.facts["values"] for note in derived("sex in ['F', 'Male']").notes] == [("Male",)]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("seen - born", r"holds dates.*days\(start, end\)"),
        ("days(age, seen)", "holds numbers"),
        ("stay > 1", "durations"),
        ("smoker and true", "say which is meant"),
        ("coalesce(smoker, age)", "mix a labelled column's codes"),
    ],
)
def test_a_column_of_the_wrong_kind_is_refused(formula, message):
    with pytest.raises(DataError, match=message):
        derived(formula)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("__import__('os')", "no function '__import__'"),
        ("age.__class__()", "no function"),
        ("[a for a in age]", "cannot be read"),
        ("lambda: age", "cannot be read"),
        ("age[0]", "cannot be read"),
        ("dasy(born, seen)", "Did you mean 'days'"),
        ("cut(age, [75, 65])", "increasing order"),
        ("case(age > 1, 2)", "everybody else"),
        ("sex == null", r"missing\(x\)"),
        ("recode(sex, {'F': 1, 'F': 2})", "twice"),
        ("'age'", "reads no column"),
        ("x + 1", "derived from itself"),
        ("age" + "=age" * 2000, "over 1,000 operations"),
        ("-" * 100 + "age", "nests over"),
        ("(" * 3000 + "age" + ")" * 3000, "cannot be read"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_not_in_the_grammar_is_refused(formula, message):
    with pytest.raises(PlanError, match=message):
        Derivations({"x": formula})


DATES = st.dates(date(1900, 1, 1), date(2100, 1, 1))


@given(st.lists(st.tuples(DATES, st.integers(0, 40_000)), min_size=1, max_size=20))
def test_dates_agree_with_the_calendar(pairs):
    pairs = [(born, born + timedelta(days)) for born, days in pairs]
    table = pd.DataFrame(pairs, columns=["a", "b"]).apply(pd.to_datetime)
    assert values("days(a, b)", table) == [(b - a).days for a, b in pairs]
    birthdays = [
        sum((year, a.month, a.day) <= (b.year, b.month, b.day) for year in range(a.year + 1, 2300)) for a, b in pairs
    ]
    assert values("age(a, b)", table) == birthdays


def test_unknown_conditions_follow_three_valued_logic():
    """A result is known just if it is the same however the unknowns turn out."""
    options = [0.0, 1.0, None]
    table = pd.DataFrame([(a, b, c) for a in options for b in options for c in options], columns=list("abc"))
    expected = []
    for row in table.itertuples(index=False):
        a, b, c = ([0, 1] if pd.isna(value) else [value] for value in row)
        results = {bool((x and not y) or z) for x in a for y in b for z in c}
        expected.append(results.pop() if len(results) == 1 else None)
    assert values("a and not b or c", table) == expected
