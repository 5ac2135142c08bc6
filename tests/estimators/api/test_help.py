"""Python explains itself, and keeps scikit-learn's conventions where they apply."""

import doctest
import inspect
import pydoc
import re

import pytest
from cases import CLASSES, TABLES
from helpers import simulate
from sklearn.base import clone

from blipflow import estimators
from blipflow.estimators import PDR, PDWOLS, BenefitScore, BlipflowWarning, Fit, Inference, PlanError, Rule
from blipflow.schemas import Plan

each_class = pytest.mark.parametrize("cls", [getattr(estimators, name) for name in CLASSES.values()])


@each_class
def test_help_describes_every_option_and_little_else(cls):
    text = pydoc.plain(pydoc.render_doc(cls))
    options = {name: field for name, field in cls.model_fields.items() if name != "name"}
    words = " ".join(text.replace("|", " ").split())
    for name, field in options.items():
        assert f"{name} : " in words
        assert " ".join(field.description.split()) in words
    assert list(inspect.signature(cls).parameters)[:2] == ["outcome", "better"]
    assert set(inspect.signature(cls).parameters) == set(options)
    assert not re.search("Annotated|model_validate|from_orm", text)


@pytest.mark.parametrize("function", [PDR.fit, PDR.fit_stages])
def test_fit_spells_out_and_describes_its_keywords(function):
    parameters = list(inspect.signature(function).parameters.values())[1:]
    described = re.findall(r"\w+", " ".join(re.findall(r"(?m)^(\w[\w, ]*?)(?: : .*)?$", inspect.getdoc(function))))
    assert all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters)
    assert {parameter.name for parameter in parameters} <= set(described)


def test_every_table_and_method_of_a_fit_has_a_docstring():
    public = [name for name in dir(Fit) if not name.startswith("_")]
    assert set(public) > set(TABLES)
    assert [name for name in public if not getattr(Fit, name).__doc__] == []
    assert [name for name, field in Rule.model_fields.items() if not field.description] == []


def test_the_examples_in_docstrings_run_as_they_stand():
    finder, runner = doctest.DocTestFinder(recurse=False), doctest.DocTestRunner()
    tests = [test for name in estimators.__all__ for test in finder.find(getattr(estimators, name), globs={})]
    assert {test.name for test in tests if test.examples} >= {*CLASSES.values(), "Fit", "Note", "Rule", "Stage"}
    assert [test.name for test in tests if runner.run(test).failed] == []


@each_class
def test_a_clone_has_the_same_parameters(cls):
    estimator = cls(outcome="continuous", better="lower", seed=7, capacity=0.3)
    assert clone(estimator) is not estimator
    assert clone(estimator) == estimator == cls(**estimator.get_params())
    assert estimator.get_params(deep=False)["seed"] == 7


def test_a_clone_with_a_dict_and_a_function_fits_alike():
    def loss(y, eta):
        return (y - eta) ** 2

    estimator = BenefitScore(outcome="continuous", better="higher", penalty_factors={"x2": 3}, custom_loss=loss)
    data = simulate("continuous", 200)
    assert clone(estimator).fit(*data).coefficients.equals(estimator.fit(*data).coefficients)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Inference(folds=1), "folds: one fold"),
        (lambda: Inference(bootstraps=3), "Did you mean 'bootstrap'"),
        (lambda: PDWOLS(better="up"), "better: 'up' is not one of"),
        (lambda: Plan(name="a"), "outcome: this key is required"),
        (lambda: PDWOLS(better="lower").fit(*simulate(), weights=None), "Did you mean 'weight'"),
        (lambda: PDWOLS(better="lower").fit(*simulate(), propensity_learner="forest"), "learner: 'forest' is not"),
        (lambda: PDWOLS(better="lower").fit(*simulate(), outcome_learner="forest"), "learner: 'forest' is not"),
        (lambda: PDWOLS(better="lower").fit(*simulate(), compare=[PDWOLS(better="higher")]), "same `outcome`"),
    ],
)
def test_a_bad_option_is_a_plan_error(make, message):
    with pytest.raises(PlanError, match=message):
        make()


def test_a_warning_points_to_the_users_own_line():
    with pytest.warns(BlipflowWarning) as caught:
        PDWOLS(better="lower").fit(*simulate(), trim=0.3)
    assert caught[0].filename == __file__
