"""A format version fixes the defaults, and nothing else."""

import pytest
from helpers import PLAN

from blipflow.estimators import PDR
from blipflow.schemas import Plan


def moved(plan):
    return (
        plan.method.penalty,
        plan.method.baseline,
        plan.method.exposure,
        plan.inference.learner,
        plan.inference.sandwich,
    )


def test_each_format_has_its_defaults():
    assert moved(Plan.parse(PLAN)) == ("auto",) * 5
    assert moved(Plan.parse(PLAN | {"format_version": 1})) == ("lasso", "linear", "rate", "linear", "hc3")
    assert PDR(outcome="count", better="lower", format_version=1).penalty == "lasso"


@pytest.mark.parametrize("version", [1, 2])
def test_what_a_plan_says_is_kept_through_storage(version):
    plan = Plan.parse(PLAN | {"format_version": version, "method": {"penalty": "auto", "baseline": "linear"}})
    assert moved(plan)[:2] == ("auto", "linear")
    assert moved(Plan.parse(plan.model_dump(mode="json"))) == moved(plan)
