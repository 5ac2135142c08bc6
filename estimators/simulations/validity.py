"""Do the intervals cover, and does the verdict keep quiet when it should? The designs are ours."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from ..api.estimator import Estimator
from ..api.estimators import (
    PDR,
    PDWOLS,
    BenefitScore,
    CLearning,
    PenalizedG,
    PolicyTree,
    QLearning,
    RLearner,
    ValueSearch,
)
from ..api.inputs import Stage
from ..core.arrays import Floats
from ..spec.outcome import OutcomeType
from .study import (
    NEW_PATIENTS,
    VALUE_ONLY,
    Cell,
    Figures,
    Rng,
    covers,
    covers_coefficient,
    draw_outcome,
    global_test_rejects,
    normals,
    tailoring_helps,
)

_N_PATIENTS = 1000
_N_COVARIATES = 8
_N_VISITS = 3
_REPLICATES = 1000
_WITHIN_UNIT_CORRELATION = 0.3  # of the latent errors of one cluster, or of one patient's visits
_STRONG_SLOPE_ROW = 1  # of `Fit.coefficients`
_TREAT_ALL_ROW = 3  # of `Fit.value`

_TERMS = {"strong": "x1", "weak": "x2", "null": "x3"}
# By outcome type, the blip coefficients of the strong and the weak modifier.
_SLOPES = {"count": (-0.8, 0.15), "binary": (-2.0, 0.3), "continuous": (-1.5, 0.2)}
_WITH_INTERVALS: dict[str, Estimator] = {
    "pdr, count": PDR(outcome="count", better="higher"),
    "pdr, binary": PDR(outcome="binary", better="higher"),
    "pdwols": PDWOLS(better="higher"),
    "penalized_g": PenalizedG(better="higher"),
}
_DIRECT_METHODS: dict[str, Estimator] = {
    "benefit_score": BenefitScore(outcome="continuous", better="higher"),
    "value_search": ValueSearch(better="higher"),
}
_SLOWER_METHODS: dict[str, Estimator] = {
    "policy_tree": PolicyTree(better="higher"),
    "policy_tree, depth 2, binary": PolicyTree(outcome="binary", better="higher", depth=2),
    "r_learner": RLearner(better="higher"),
    "r_learner, count": RLearner(outcome="count", better="higher"),
    "c_learning": CLearning(better="higher"),
    "q_learning, kernel": QLearning(better="higher", model="kernel"),
}


@dataclass(frozen=True)
class LinearBlipDesign:
    """1,000 patients with eight normal covariates, and a blip that is linear in the first two."""

    outcome: str
    visits: bool  # whether each patient has three rows
    wrong: str = "baseline"  # the nuisance model that lacks a nonlinear term of the truth; or "propensity"
    clusters: int = 0
    average: float = 0.4  # the blip's intercept
    slopes: tuple[float, float] = (0, 0)  # the blip coefficients of x1 and x2

    def draw(self, rng: Rng) -> dict[str, Any]:
        """Draw one data set, as the arguments of `fit`."""
        patient = np.arange(_N_PATIENTS).repeat(_N_VISITS if self.visits else 1)
        unit = patient % self.clusters if self.clusters else patient
        n = len(patient)
        x = normals(rng, n, _N_COVARIATES)
        x1, x2, x3, x4 = x.to_numpy().T[:4]

        baseline = 0.3 * x1 - 0.3 * x2 + 0.3 * x3
        propensity_logit = 0.5 * x1 + 0.5 * x3
        nonlinear = np.cos(1.5 * x1) + 0.5 * np.abs(x4) - 0.7
        if self.wrong == "baseline":
            baseline += 0.7 * nonlinear
        elif self.wrong == "propensity":
            propensity_logit += nonlinear
        blip = self.average + self.slopes[0] * x1 + self.slopes[1] * x2
        if self.outcome == "binary":
            # This makes the logit above the treatment model among those without the event.
            propensity_logit += np.logaddexp(0, baseline + blip) - np.logaddexp(0, baseline)
        a = rng.binomial(1, expit(propensity_logit))

        # Outcomes of one unit are correlated through a Gaussian copula, which leaves each one's own model intact.
        correlation = _WITHIN_UNIT_CORRELATION if self.clusters or self.visits else 0
        unit_error = rng.normal(size=_N_PATIENTS)[unit]
        row_error = rng.normal(size=n)
        latent_error = np.sqrt(correlation) * unit_error + np.sqrt(1 - correlation) * row_error
        y = _outcomes(self.outcome, baseline + a * blip, latent_error)

        data = {"y": y, "a": a, "modifiers": x}
        if self.visits:
            data |= {"id": patient, "time": np.arange(n) % _N_VISITS}
        if self.clusters:
            data["cluster"] = unit
        return data


def _outcomes(outcome: str, linear_predictor: np.ndarray, latent_error: np.ndarray) -> np.ndarray:
    """Outcomes of the given type, each at the quantile of its standard normal `latent_error`."""
    from scipy.stats import norm, poisson  # slow to import

    if outcome == "continuous":
        return linear_predictor + latent_error
    quantile = norm.cdf(latent_error)
    if outcome == "count":
        return poisson.ppf(quantile, np.exp(linear_predictor))
    return quantile < expit(linear_predictor)


def _design_for(estimator: Estimator, **settings: Any) -> LinearBlipDesign:
    """A design with the estimator's outcome type, and with visits if it needs them."""
    return LinearBlipDesign(estimator.outcome, visits=isinstance(estimator, PenalizedG), **settings)


def coverage_cells() -> Iterator[Cell]:
    """The coverage of each method's intervals, with one nuisance model wrong and with clusters."""
    settings_by_name = {
        "treatment-free model wrong": {},
        "propensity wrong": {"wrong": "propensity"},
        "50 clusters": {"clusters": 50},
    }
    for method, estimator in _WITH_INTERVALS.items():
        for name, settings in settings_by_name.items():
            design = _design_for(estimator, slopes=_SLOPES[estimator.outcome], **settings)
            simulate = partial(_simulate_coverage, design, estimator)
            yield Cell(name, method, simulate, replicates=_REPLICATES)


def _simulate_coverage(design: LinearBlipDesign, estimator: Estimator, rng: Rng) -> Figures:
    """Whether the full model's intervals, and those from sample splitting, hold the true coefficients."""
    fit = estimator.fit(**design.draw(rng), inference={"bootstrap": 0, "folds": 0})
    table = fit.coefficients.set_index("term").loc[list(_TERMS.values())]
    table = table.assign(truth=[*design.slopes, 0])
    covered = table["truth"].between(table["full_low"], table["full_high"])
    figures: Figures = {f"{strength} %": 100 * covered[term] for strength, term in _TERMS.items()}

    selected = table.dropna(subset="split_low")
    covered_after_split = selected["truth"].between(selected["split_low"], selected["split_high"])
    figures["split, if selected %"] = 100 * covered_after_split.mean()
    return figures


def verdict_cells() -> Iterator[Cell]:
    """How often each method says that tailoring helps, when the effect is the same for everybody."""
    averages = {"no effect": 0.0, "constant effect": 0.2}
    for method, estimator in (_WITH_INTERVALS | _DIRECT_METHODS | _SLOWER_METHODS).items():
        for name, average in averages.items():
            design = _design_for(estimator, average=average)
            simulate = partial(_simulate_verdict, design, estimator)
            yield Cell(name, method, simulate, replicates=_REPLICATES // (5 if method in _SLOWER_METHODS else 2))


def _simulate_verdict(design: LinearBlipDesign, estimator: Estimator, rng: Rng) -> Figures:
    """Whether the verdict, and the global test if the method has one, finds heterogeneity."""
    inference = {"bootstrap": 0, "subgroups": "none", "split": False}
    fit = estimator.fit(**design.draw(rng), inference=inference)
    figures: Figures = {"tailoring helps %": tailoring_helps(fit)}
    if len(fit.heterogeneity):
        figures["global test rejects %"] = global_test_rejects(fit)
    return figures


def missing_cells() -> Iterator[Cell]:
    """The bias from missing outcomes, when their rows are dropped and when the rest are weighted."""
    for method, estimator in _WITH_INTERVALS.items():
        design = _design_for(estimator, slopes=_SLOPES[estimator.outcome])
        name = f"{method}, 30% of outcomes missing"
        for handling in ("drop", "weight"):
            simulate = partial(_simulate_missing, design, estimator, handling)
            yield Cell(name, handling, simulate, replicates=_REPLICATES // 2)


def _simulate_missing(design: LinearBlipDesign, estimator: Estimator, handling: str, rng: Rng) -> Figures:
    """The bias against the same analysis of the complete data. Treated patients with a high x1 go missing most."""
    data = design.draw(rng)
    x1 = data["modifiers"]["x1"]
    a = data["a"]
    is_missing = rng.random(len(x1)) < expit(-1.42 + 0.9 * a + (0.2 + 0.6 * a) * x1)

    inference = {"bootstrap": 0, "folds": 2, "split": False}
    complete = estimator.fit(**data, inference=inference)
    data["y"] = np.where(is_missing, np.nan, data["y"])
    incomplete = estimator.fit(**data, missing={"outcome": handling}, inference=inference)

    coefficient_bias = incomplete.coefficients["full_estimate"] - complete.coefficients["full_estimate"]
    value_bias = incomplete.value["estimate"] - complete.value["estimate"]
    return {
        "missing %": 100 * float(is_missing.mean()),
        "bias of the strong slope": coefficient_bias[_STRONG_SLOPE_ROW],
        "bias of the value of treating all": value_bias[_TREAT_ALL_ROW],
    }


# The other intervals: of average effects, of values, after imputation, with three arms and over stages


def interval_cells() -> Iterator[Cell]:
    """The coverage of the intervals that `coverage_cells` leaves out."""
    designs = {
        "average effect by regression": partial(_average_effect, "regression"),
        "average effect by weighting": partial(_average_effect, "weighted"),
        "average effect, doubly robust": partial(_average_effect, "doubly robust"),
        "the rule's value, counts": partial(_rules_value, "count"),
        "the rule's value, binary": partial(_rules_value, "binary"),
        "a guideline's value": _guidelines_value,
        "an imputed modifier's slope": _imputed_slope,
        "a large log odds ratio": _large_odds_ratio,
        "a slope among three arms": _three_arms,
        "a first stage's slope, m out of n": _near_ties,
    }
    for name, simulate in designs.items():
        yield Cell(name, "default", simulate, replicates=200)


def _link(x: pd.DataFrame, a: np.ndarray | pd.Series, slope: float = -1.0) -> Floats:
    return np.asarray(0.2 + 0.4 * x["x1"] + 0.5 * x["x2"] + a * (0.3 + slope * x["x1"]))


def _confounded(
    rng: Rng, outcome: OutcomeType, n: int, n_covariates: int = 4, slope: float = -1.0
) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
    """The outcome, the arm and the covariates, of which x1 and x2 confound. The blip is 0.3 + slope * x1."""
    x = normals(rng, n, n_covariates)
    a = rng.binomial(1, expit(0.5 * x["x1"] - 0.5 * x["x2"]))
    return draw_outcome(rng, outcome, _link(x, a, slope)), a, x


def _beside_truth(line: pd.Series, truth: float) -> Figures:
    return {"bias": line["estimate"] - truth, "covers %": covers(line, truth)}


def _coefficient_beside_truth(line: pd.Series, truth: float) -> Figures:
    return {"bias": line["full_estimate"] - truth, "covers %": covers_coefficient(line, truth)}


def _average_effect(estimator: str, rng: Rng) -> Figures:
    table = PDWOLS(better="higher").fit(*_confounded(rng, "continuous", 400)).average_effects
    return _beside_truth(table[table["estimator"] == estimator].iloc[0], 0.3)


def _rules_value(outcome: OutcomeType, rng: Rng) -> Figures:
    fit = PDR(outcome=outcome, better="higher").fit(*_confounded(rng, outcome, 800), inference=VALUE_ONLY)
    new = normals(rng, 5 * NEW_PATIENTS, 4)
    link = _link(new, fit.recommend(new))
    return _beside_truth(fit.value.iloc[0], float(np.mean(np.exp(link) if outcome == "count" else expit(link))))


def _guidelines_value(rng: Rng) -> Figures:
    """The guideline treats where x1 is above 0.3."""
    estimator = ValueSearch(better="lower", rule={"Intercept": -0.3, "x1": 1})
    estimate, se = estimator.fit(*_confounded(rng, "continuous", 600)).details["value"]
    new = normals(rng, 5 * NEW_PATIENTS, 2)
    line = pd.Series({"estimate": estimate, "low": estimate - 1.96 * se, "high": estimate + 1.96 * se})
    return _beside_truth(line, _link(new, new["x1"] > 0.3).mean())


def _imputed_slope(rng: Rng) -> Figures:
    """About a third lack the modifier, at random given their arm and x2."""
    y, a, x = _confounded(rng, "continuous", 500)
    x["x1"] = x["x1"].mask(rng.random(len(x)) < expit(x["x2"] + a - 1.2))
    fit = PDWOLS(better="higher").fit(y, a, x, missing={"covariates": "impute", "imputations": 5})
    return _coefficient_beside_truth(fit.coefficients.iloc[_STRONG_SLOPE_ROW], -1)


def _large_odds_ratio(rng: Rng) -> Figures:
    """With 400 patients and ten candidates, the estimate is biased away from zero. Its interval is centred nearer."""
    fit = PDR(outcome="binary", better="higher").fit(*_confounded(rng, "binary", 400, 10, slope=-2))
    return _coefficient_beside_truth(fit.coefficients.iloc[_STRONG_SLOPE_ROW], -2)


def _three_arms(rng: Rng, n: int = 1500) -> Figures:
    """Counts with a baseline that is far from linear."""
    x = normals(rng, n, 3)
    x1, x2, _ = x.to_numpy().T
    arm = (rng.random(n) > softmax([0 * x1, 0.7 * x1, -0.7 * x2], axis=0).cumsum(axis=0)[:-1]).sum(axis=0)
    link = np.cos(2 * x1) + (arm == 1) * (0.3 - 0.6 * x1) + (arm == 2) * (0.1 + 0.6 * x2)
    fit = PDR(outcome="count", better="higher").fit(draw_outcome(rng, "count", link), arm, x)
    return _coefficient_beside_truth(fit.coefficients.iloc[_STRONG_SLOPE_ROW], -0.6)


def _near_ties(rng: Rng, n: int = 400) -> Figures:
    """The second treatment does nothing, so everybody is at a tie there, where the usual bootstrap is not valid."""
    x, first = normals(rng, n, 2), rng.integers(2, size=n)
    y = rng.normal(first * (0.2 - 0.6 * x["x1"]))
    stages = [Stage(first, modifiers=x[["x1"]]), Stage(rng.integers(2, size=n), modifiers=x[["x2"]])]
    inference = {"bootstrap": 100, "folds": 0, "split": False, "resample": "m_out_of_n"}
    fit = PDWOLS(better="higher", penalty="none").fit_stages(y, stages, inference=inference)
    return _beside_truth(fit.bootstrap.iloc[_STRONG_SLOPE_ROW], -0.6)
