"""Steps as typed Prefect tasks."""

import inspect
from typing import get_args

import pytest
from prefect import Task

from blipflow.estimators.methods.options import Step
from blipflow.estimators.methods.penalized import fit_initial
from blipflow.estimators.methods.step_results import Selection
from blipflow.flows.pipeline import PIPELINE
from blipflow.tasks.runtime.caching import cached_task


def test_every_task_has_its_own_name_a_description_and_typed_inputs():
    assert len({task.name for task in PIPELINE}) == len(PIPELINE)
    for task in PIPELINE:
        *inputs, workplace = inspect.signature(task.fn).parameters.values()
        assert isinstance(task, Task)
        assert task.description
        assert workplace.name == "workplace"
        assert all(parameter.annotation is not parameter.empty for parameter in inputs)


def test_options_are_marked_with_the_names_of_the_tasks_in_their_order():
    *before_the_last, _ = get_args(Step)
    assert [task.name for task in PIPELINE if task.name in before_the_last] == before_the_last


def test_a_task_cannot_be_listed_with_the_wrong_result():
    with pytest.raises(TypeError, match="does not return Selection"):
        cached_task("initial", fit_initial, returns=Selection)
