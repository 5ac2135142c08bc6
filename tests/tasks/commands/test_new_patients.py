"""A patient gets the advice of the fit, whichever format they come in and whoever else comes with them."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import PLAN, registry
from numpy.testing import assert_allclose
from without_flow import fitted, predicted, validated

from blipflow.schemas import Plan

N = 240
LABELS = {
    "dm": {1: "No", 2: "Yes"},
    "donor": {1: "A", 2: "B"},
    "host": {1: "B", 2: "A"},
    "band": {1: "Mild", 2: "Other", 3: "Other"},
    "health": {1: "Good", 3: "Poor", 8: "Refused"},
}
FORMULAS = {
    "sepsis": "starts_with(coalesce(dx, dx2), '038')",
    "infarct": "starts_with(first_dx, '410.0')",
    "ill": "dm and not missing(flag)",
    "matched": "donor == host",
    "third": "band == 3",
    "poor": "coalesce(health, 1) >= 3",
    "high": "lab >= 6.1",
    "late": "year(seen) > 2020",
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("study"), np.random.default_rng(0)
    frame = registry(N).assign(
        **{name: rng.choice(list(words), N).astype(float) for name, words in LABELS.items()},
        dx=rng.choice(["0389", "410.0", "4280", "V10", ""], N),
        dx2=rng.choice(["0389", "4019"], N),
        flag=rng.choice(["Y", ""], N),
        lab=rng.choice(np.float32([6.0, 6.1]), N),
        seen=rng.choice(["24/03/15", "15/03/24"], N),
    )
    pyreadstat.write_sav(frame, folder / "a.sav", variable_value_labels=LABELS)
    settings = {"missing_values": {"health": ["Refused"]}, "date_format": "%y/%m/%d", "latest_year": 2030}
    changes = {"derive": FORMULAS | {"first_dx": "coalesce(dx, dx2)"}, "modifiers": [], "forced": list(FORMULAS)}
    plan = Plan.parse(PLAN | changes | {"data": {"source": str(folder / "a.sav"), **settings}})
    rule, fit = fitted(plan)
    dx = frame.dx.mask(frame.dx == "", frame.dx2)
    by_hand = {
        "sepsis": dx == "0389",
        "infarct": dx == "410.0",
        "ill": (frame.dm == 2) & (frame.flag == "Y"),
        "matched": frame.donor != frame.host,
        "third": frame.band == 3,
        "poor": frame.health == 3,
        "high": frame.lab > 6.05,
        "late": frame.seen == "24/03/15",
    }
    by_hand = pd.DataFrame(by_hand).astype(float)
    assert_allclose(validated(plan).frame[list(FORMULAS)], by_hand)
    return folder, frame, rule, fit.benefit(by_hand)


def test_from_labelled_files_and_from_codes(study, tmp_path):
    folder, frame, rule, expected = study
    frame.to_csv(tmp_path / "codes.csv", index=False)
    for path in (folder / "a.sav", tmp_path / "codes.csv"):
        assert_allclose(predicted(rule, path, tmp_path).benefit, expected)


def test_from_labels_unless_several_codes_share_one(study, tmp_path):
    _, frame, rule, expected = study
    frame.assign(**{name: frame[name].map(words) for name, words in LABELS.items()}).to_csv(tmp_path / "a.csv")
    assert_allclose(predicted(rule, tmp_path / "a.csv", tmp_path).benefit, expected.where(frame.band == 1))


def test_from_python(study):
    _, frame, rule, expected = study
    patients = frame.assign(seen=pd.to_datetime(frame.seen, format="%y/%m/%d"), dx=" " + frame.dx)
    assert_allclose(rule.predict(patients).benefit, expected)


def test_one_at_a_time_or_beside_a_stray_code(study, tmp_path):
    _, frame, rule, expected = study
    for row in range(4):
        frame[row : row + 1].to_csv(tmp_path / "one.csv", index=False)
        assert_allclose(predicted(rule, tmp_path / "one.csv", tmp_path).benefit, expected[row])
    frame.assign(dm=[9, *frame.dm[1:]], donor=[9, *frame.donor[1:]]).to_csv(tmp_path / "stray.csv", index=False)
    assert_allclose(predicted(rule, tmp_path / "stray.csv", tmp_path).benefit, [np.nan, *expected[1:]])


def test_a_derived_column_with_labels_takes_a_role_as_its_source_would(study):
    folder, frame, _, _ = study
    changes = {"derive": {"arm": "coalesce(dm, 1)", "score": "coalesce(band, 1)"}, "modifiers": ["log(score)"]}
    changes |= {"treatment": {"column": "arm", "reference": 1}, "data": {"source": str(folder / "a.sav")}}
    assert_allclose(validated(Plan.parse(PLAN | changes)).frame[["arm", "score"]], frame[["dm", "band"]])
