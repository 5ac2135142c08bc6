"""Telling which rows the rule was fitted on."""

import numpy as np
import pandas as pd
from helpers import PLAN, registry

from blipflow.schemas import Plan
from blipflow.tasks.commands.validate.selecting import recognise

OLD, LATER = registry(300), registry(200, seed=1).assign(patient=[f"L{k}" for k in range(200)])
WAS_OLD = np.arange(250) < 50


def recognised(new, old=OLD, other_ids=False, **changes):
    specification = Plan.parse(PLAN | changes).specification
    return recognise(new.reset_index(drop=True), specification, old, specification, other_ids)


def test_by_id_however_it_is_spelt_and_whatever_has_been_corrected():
    again = OLD[:50].assign(patient=[f"{k}.0" for k in range(50)], age=1.0)
    assert (recognised(pd.concat([again, LATER])).by_id == WAS_OLD).all()
    assert not recognised(pd.concat([again, LATER]), other_ids=True).by_id.any()


def test_by_values_under_new_ids_with_later_outcomes_less_precision_and_gaps():
    again = OLD[:50].assign(patient=[f"X{k}" for k in range(50)], visits=99, region=OLD.region.str.upper())
    again = again.assign(cost=again.cost.astype("float32"), age=again.age.mask(again.index < 5))
    found = recognised(pd.concat([again, LATER]))
    assert (found.by_values == WAS_OLD).all()
    assert not (found.by_id | found.unchecked).any()


def test_plain_rows_are_not_taken_for_the_same_patients():
    plain = {"modifiers": ["region"], "confounders": [], "data": {"source": "extract.csv"}}
    found = recognised(LATER, **plain)
    assert found.unchecked.all()
    assert not found.by_values.any()

    grown = recognised(pd.concat([OLD, LATER]), **plain)
    assert (grown.by_values == (np.arange(500) < 300)).all()
    assert not grown.unchecked.any()

    measured = [frame.assign(visits=frame.cost) for frame in (OLD, pd.concat([OLD[:50], LATER]))]
    assert (recognised(measured[1], measured[0], **plain).by_values == WAS_OLD).all()


def test_one_visit_gives_away_the_patients_others():
    visits = {"data": PLAN["data"] | {"time": "visit"}, "outcome": PLAN["outcome"] | {"type": "continuous"}}
    new = pd.concat([OLD[:1], LATER[:3]]).assign(patient=["a", "a", "b", "b"], visit=[1, 2, 1, 2])
    assert list(recognised(new, OLD.assign(visit=1), other_ids=True, **visits).by_values) == [True, True, False, False]


def test_ids_that_were_issued_afresh_prove_nothing():
    plain = {"modifiers": ["region"], "confounders": []}
    renamed = OLD.assign(patient="P" + OLD.patient)
    assert recognised(renamed, **plain).by_values.all()
    assert recognised(renamed[::-1], **plain).unchecked.all()
    assert not recognised(pd.concat([OLD[:1], LATER]), **plain).unchecked.any()
    assert recognised(renamed.assign(age=OLD.age.round(), cost=OLD.cost.round(-1))).by_values.all()
