"""The methods section says what really ran."""

import numpy as np
import pandas as pd
import pytest
from cases import FITS, fit_of, plan_of
from helpers import RELEASE, results_of, simulate

from blipflow.estimators import PDWOLS, BenefitScore, QLearning
from blipflow.estimators.results.statements import Statements
from blipflow.estimators.simulations import benefit_score
from blipflow.schemas.plan import Plan
from blipflow.tasks.report.methods_text import _sandwich, methods_paragraphs

Y, A, X = simulate("continuous")
LOST = {"y": np.where(np.arange(600) % 5, Y, np.nan), "missing": {"outcome": "weight"}}


@pytest.mark.parametrize(
    ("estimator", "options", "clause"),
    [
        (PDWOLS(better="higher"), {}, " that allows for the estimated nuisance models"),
        (PDWOLS(better="higher"), {"propensity": 0.5}, ""),
        (QLearning(better="higher"), {"propensity_learner": "lasso"}, ""),
        (
            PDWOLS(better="higher"),
            {"propensity_learner": "lasso"},
            " that treats the flexible treatment model as known",
        ),
        (
            BenefitScore(outcome="continuous", better="higher"),
            {},
            " that treats the flexible treatment model and the augmentation as known",
        ),
        (
            PDWOLS(better="higher"),
            LOST,
            " that allows for the estimated logistic treatment model"
            " but treats the weights for missing outcomes as known",
        ),
    ],
)
def test_the_variance_is_described_by_what_was_stacked(estimator, options, clause):
    fit = estimator.fit(**{"y": Y, "a": A, "modifiers": X} | options)
    assert _sandwich(results_of(fit)) == f"a sandwich variance{clause}"


@pytest.mark.parametrize(
    ("case", "said", "unsaid"),
    [
        ("pdwols-continuous", "were modelled on all these covariates.", "(but not"),
        ("benefit_score-continuous", "by lasso, not cross-fitted, for the rule, and by logistic", "only for"),
        ("score-unpenalized", "were modelled on all these covariates.", "by lasso"),
        ("q_learning-continuous", "only for the diagnostics and the rule's value.", "by lasso"),
        ("pdwols-lost", "(but not the weights for missing outcomes)", "censoring"),
        ("pdr-trial", "refitting the rule and a linear outcome model", "log odds of treatment"),
        ("search-given", "We estimated the value of a given", "refitting the rule"),
        ("pdwols-imputed", "the whole procedure after imputation and trimming", "the rule was fitted once"),
    ],
)
def test_sentences_follow_the_fit(case, said, unsaid):
    fit = fit_of(FITS[case], pd.read_parquet(RELEASE / "registry.parquet"))
    results = results_of(fit)
    text = " ".join(methods_paragraphs(Plan.parse(plan_of(case, FITS[case])), results, Statements(results, fit.rule)))
    assert said in text
    assert unsaid not in text


def test_a_rule_that_keeps_its_lasso_beside_a_stack_says_so():
    data = benefit_score.draw(np.random.default_rng(0), 1 / 6, 0)
    results = results_of(fit := BenefitScore(outcome="continuous", better="higher").fit(**data))
    plan = Plan.parse({
        "name": "study",
        "data": {"source": "extract.csv", "id": "patient"},
        "outcome": {"column": "y", "type": "continuous", "better": "higher"},
        "treatment": {"column": "a"},
        "modifiers": list(data["modifiers"]),
        "method": {"name": "benefit_score"},
    })  # fmt: skip
    text = " ".join(methods_paragraphs(plan, results, Statements(results, fit.rule)))
    assert "by lasso, not cross-fitted, for the rule, and by cross-fitted stacking for the diagnostics." in text
