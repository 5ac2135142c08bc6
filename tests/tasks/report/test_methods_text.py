"""The methods section says what really ran."""

import pandas as pd
import pytest
from cases import FITS, fit_of, plan_of
from helpers import RELEASE, results_of

from blipflow.estimators.results.statements import Statements
from blipflow.schemas.plan import Plan
from blipflow.tasks.report.methods_text import methods_paragraphs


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
