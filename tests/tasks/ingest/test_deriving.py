"""Derived columns, blanks and codes in a plan, and what a rule keeps of them for new patients."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import PLAN, registry, write_study
from without_flow import fitted, predicted, validated

from blipflow.estimators import BlipflowError, DataError
from blipflow.schemas import load_plan

REGIONS = {1: "East", 2: "North", 3: "South"}
FRAME = registry(300).assign(sex=["F", "M", "M"] * 100, seen="2024-03-01", flag=["Y", None, "N"] * 100)
FRAME["born"] = (pd.Timestamp("2024-03-01") - pd.to_timedelta((FRAME.age * 365.25).round(), "D")).dt.strftime(
    "%Y-%m-%d"
)
DERIVED = {"derive": {"years": "years(born, seen)", "male": "sex == 'M'"}, "modifiers": [], "forced": ["years", "male"]}


def plan_for(folder, frame=FRAME, **changes):
    return load_plan(write_study(folder, frame, **changes))


@pytest.mark.parametrize(
    ("criterion", "kept"),
    [
        ({"not_among": ["Y"], "blank": "keep"}, {"N", None}),
        ({"among": ["Y"], "blank": "exclude"}, {"Y"}),
        ({"blank": "only"}, {None}),
    ],
)
def test_a_criterion_says_what_a_blank_means(tmp_path, criterion, kept):
    data = validated(plan_for(tmp_path, eligibility=[{"column": "flag"} | criterion]))
    assert {None if pd.isna(value) else value for value in data.frame.flag} == kept
    assert data.notes == ()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"eligibility": [{"column": "flag", "among": ["Y"]}]}, "`blank: keep`"),
        ({"derive": {"a": "visits > 0", "b": "a"}, "modifiers": ["b"]}, "uses 'visits', which is the outcome"),
        ({"derive": {"a": "visits"}, "eligibility": [{"column": "a", "min": 1}]}, "derived from 'visits'"),
        ({"derive": {"age": "years(born, seen)"}}, "which the data have already"),
        ({"derive": {"a": "sex == M"}}, "put it in quotes"),
        ({"derive": {"a": "agee + 1"}}, "Did you mean 'age'"),
        (
            {
                "expectations": [
                    {"type": "expect_column_values_to_match_strftime_format", "column": "born", "strftime_format": "%Y"}
                ]
            },
            "could not be tested",
        ),
        (
            {
                "expectations": [
                    {"type": "expect_column_values_to_be_between", "column": "seen", "max_value": "2024-02-29"}
                ]
            },
            r"fails expect_column_values_to_be_between in 300 rows",
        ),
    ],
)
def test_refusals(tmp_path, changes, message):
    with pytest.raises(BlipflowError, match=message):
        validated(plan_for(tmp_path, **changes))


def test_an_unreadable_input_is_not_dropped_as_missing_but_may_be_ineligible(tmp_path):
    frame = FRAME.copy()
    frame.loc[[0, 1], "born"] = "1950"
    changes = DERIVED | {"missing": "drop", "eligibility": [{"column": "years", "min": 18, "blank": "exclude"}]}
    with pytest.raises(DataError, match=r"'born' is not a whole date in 2 rows \(1, 2\)"):
        validated(plan_for(tmp_path, frame, **changes))
    changes["eligibility"].append({"column": "patient", "not_among": ["00000", "00001"]})
    assert len(validated(plan_for(tmp_path, frame, **changes)).frame) == 298


def test_a_plans_codes_survive_being_stored(tmp_path):
    text = "name: a\ndata: {source: a.csv, missing_values: [099, 1900-01-01]}\nseed: 007\nmodifiers: [007]\n"
    text += "outcome: {column: y, type: binary, better: lower, event_value: [250.00, 1e3, 7]}\n"
    text += "treatment: {column: a, reference: 01}"
    (tmp_path / "plan.yaml").write_text(text)
    plan = load_plan(tmp_path / "plan.yaml")
    assert (plan.seed, plan.modifiers, plan.treatment.reference) == (7, ("007",), "01")
    assert (plan.outcome.event_value, plan.data.missing_values) == (("250.00", "1e3", 7), {"*": ("099", "1900-01-01")})
    (tmp_path / "plan.yaml").write_text(plan.to_yaml())
    assert load_plan(tmp_path / "plan.yaml") == plan


def test_a_misspelt_arm_is_warned_of(tmp_path):
    frame = FRAME.assign(drug=FRAME.drug.mask(FRAME.index < 2, "usaul"))
    data = validated(plan_for(tmp_path, frame, treatment=PLAN["treatment"] | {"arms": ["usual", "new"]}))
    assert [note.name for note in data.notes] == ["misspelt_arm", "other_arms"]


def test_predict_derives_again_and_scores_no_doubtful_row(tmp_path):
    rule, fit = fitted(plan_for(tmp_path, **DERIVED))
    assert "1964" not in rule.model_dump_json()
    new = FRAME[:4].copy()
    new.loc[1, "sex"], new.loc[2, "born"] = "Male", "1960-07"
    new.assign(years=0).to_csv(tmp_path / "new.csv", index=False)  # its own column of that name is not trusted
    years = (pd.Timestamp("2024-03-01") - pd.to_datetime(FRAME.born[:4])).dt.days / 365.25
    expected = fit.benefit({"years": years, "male": (FRAME.sex[:4] == "M") * 1}).mask([False, True, True, False])
    for scores in (predicted(rule, tmp_path / "new.csv", tmp_path), rule.predict(new)):
        np.testing.assert_allclose(scores.benefit, expected)
        assert scores.note[1:3].tolist() == [
            "'sex' has a category that the rule was not fitted on",
            "'born' is not a whole date",
        ]
    with pytest.raises(DataError, match="'born' is not a whole date in 1 row"):
        rule.recommend(new)
    with pytest.raises(DataError, match="no column 'born', from which 'years' is derived"):
        rule.predict(new.drop(columns="born"))


def test_a_cut_off_does_not_hide_that_its_input_is_out_of_range(tmp_path):
    rule, _ = fitted(plan_for(tmp_path, derive={"old": "age >= 65"}, modifiers=[], forced=["old"]))
    assert rule.predict({"age": [70, 999]}).outside_range.tolist() == [False, True]


def test_new_patients_may_have_codes_labels_or_other_codes(tmp_path):
    def write(name, regions):
        coded = FRAME.assign(region=FRAME.region.map({word: code for code, word in regions.items()}))
        pyreadstat.write_sav(coded, tmp_path / f"{name}.sav", variable_value_labels={"region": regions})
        coded.to_csv(tmp_path / f"{name}.csv", index=False)

    write("same", REGIONS)
    write("other", {3: "East", 1: "North", 2: "South"})
    plan = plan_for(tmp_path, forced=["region"])
    from_text, from_spss = (fitted(each)[0] for each in (plan, plan.with_source(tmp_path / "same.sav")))
    expected = from_text.benefit(FRAME)
    for name in ("extract.csv", "same.sav", "other.sav", "same.csv"):
        np.testing.assert_allclose(predicted(from_spss, tmp_path / name, tmp_path).benefit, expected)
    np.testing.assert_allclose(predicted(from_text, tmp_path / "other.sav", tmp_path).benefit, expected)
    assert predicted(from_text, tmp_path / "same.csv", tmp_path).benefit.isna().all()


def test_a_code_is_never_taken_for_another(tmp_path):
    rule, _ = fitted(plan_for(tmp_path, FRAME.assign(dx=["0389", "389", "0088"] * 100), forced=["C(dx)"]))
    patient = {"age": 60, "region": "East"}
    is_scored = [rule.predict(patient | {"dx": dx}).benefit.notna()[0] for dx in ("0389", "389", "88", 389, 88)]
    assert is_scored == [True, True, False, False, True]


def spss(path, frame=FRAME, missing=None, **value_labels):
    pyreadstat.write_sav(frame, path, variable_value_labels=value_labels, missing_ranges=missing)
    return path


def test_a_rare_label_is_withheld_from_the_rule_and_still_understood(tmp_path):
    words = {1: "Never", 2: "Former", 3: "Pipe only"}
    frame = FRAME.assign(now=[3, 3, None] + [1, 2, None] * 99, before=[1, 2, 3] + [2, 1, 1] * 99)
    formulas = {"status": "coalesce(now, before)", "smoked": "status >= 2"}
    plan = plan_for(tmp_path, derive=formulas, modifiers=[], forced=["smoked"])
    rule, fit = fitted(plan.with_source(spss(tmp_path / "a.sav", frame, now=words, before=words)))
    assert "Pipe" not in rule.model_dump_json()
    expected = fit.benefit({"smoked": (frame.now.fillna(frame.before) >= 2) * 1})
    for scores in (predicted(rule, tmp_path / "a.sav", tmp_path), rule.predict(frame)):
        np.testing.assert_allclose(scores.benefit, expected)
    with pytest.raises(DataError, match="1 code of 'now' another label"):
        predicted(rule, spss(tmp_path / "b.sav", frame, now=words | {2: "Current"}, before=words), tmp_path)


def test_a_formula_reads_a_new_patient_alike_whoever_else_is_in_the_file(tmp_path):
    codes = ["0389", "389", *map(str, range(4000, 4028))]
    frame = FRAME.assign(dx=codes * 10, ill=["Yes", "No", "No", "No"] * 75, smoker=["Unknown", "Current"] * 150)
    formulas = {"sepsis": "dx == 0389", "either": "ill or smoker == 'Current'"}
    rule, fit = fitted(plan_for(tmp_path, frame, derive=formulas, modifiers=[], forced=list(formulas)))
    new = pd.DataFrame({"dx": ["389"], "ill": ["No"], "smoker": ["Unknown"]})
    new.to_csv(tmp_path / "new.csv", index=False)
    labelled = spss(tmp_path / "new.sav", new.assign(ill=1), ill={1: "No", 2: "Yes"})
    for path in (tmp_path / "new.csv", labelled):
        np.testing.assert_allclose(predicted(rule, path, tmp_path).benefit, fit.benefit({"sepsis": 0, "either": 0}))
    assert "zeros that numbers lose" in rule.predict(new.assign(dx=389)).note[0]


def test_the_rule_keeps_the_files_missing_codes(tmp_path):
    path = spss(tmp_path / "a.sav", missing={"age": [{"lo": 99, "hi": np.inf}]})
    rule, _ = fitted(plan_for(tmp_path, modifiers=[], forced=["age"]).with_source(path))
    assert rule.predict({"age": [60, 99, 999]}).benefit.notna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("changes", "values"),
    [
        ({"data": PLAN["data"] | {"cluster": "region"}}, set(REGIONS.values())),
        ({"modifiers": ["I(region)"]}, set(REGIONS)),
    ],
)
def test_a_labelled_column_in_two_roles(tmp_path, changes, values):
    path = spss(tmp_path / "a.sav", FRAME.assign(region=[1, 2, 3] * 100), region=REGIONS)
    assert set(validated(plan_for(tmp_path, **changes).with_source(path)).frame.region) == values


def test_the_first_value_of_a_lag_is_spelt_as_in_the_data(tmp_path):
    frame = FRAME.assign(patient=np.arange(300) // 3, visit=np.arange(300) % 3)
    visits = {"data": PLAN["data"] | {"time": "visit"}, "outcome": PLAN["outcome"] | {"type": "continuous"}}
    data = validated(plan_for(tmp_path, frame, confounders=["lag(drug, first='USUAL')"], **visits))
    assert set(data.frame["lag(drug)"]) == {"new", "usual"}
