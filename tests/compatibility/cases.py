"""A simulated registry, and analyses of it by every method. They use public names only."""

import numpy as np
import pandas as pd
from scipy.special import expit

from blipflow import estimators

INFERENCE = {"bootstrap": 4, "folds": 2, "repeats": 2}
MODIFIERS = ["age", "region", "diabetes"]
CLASSES = {
    "pdr": "PDR",
    "pdwols": "PDWOLS",
    "penalized_g": "PenalizedG",
    "benefit_score": "BenefitScore",
    "value_search": "ValueSearch",
    "a_learning": "ALearning",
    "q_learning": "QLearning",
}
OUTCOMES = {
    "pdr": ["count", "binary"],
    "pdwols": ["continuous"],
    "penalized_g": ["continuous"],
    "benefit_score": ["continuous", "count", "binary", "survival"],
    "value_search": ["continuous", "count", "binary", "survival"],
    "a_learning": ["continuous", "count", "binary"],
    "q_learning": ["continuous"],
}
TABLES = [
    *("coefficients", "value", "subgroups", "calibration", "targeting", "heterogeneity", "sensitivity", "comparison"),
    *("path", "bootstrap", "balance", "allocation", "profile", "enhanced", "survival", "score", "details"),
]

# Each case is a method, an outcome type, the method's options, and the features of the design.
EVERY_METHOD = {f"{name}-{outcome}": (name, outcome, {}, ()) for name in OUTCOMES for outcome in OUTCOMES[name]}
RUNS = EVERY_METHOD | {
    "splines": ("benefit_score", "continuous", {"score": "additive"}, ()),
    "trees": ("benefit_score", "continuous", {"score": "boosted"}, ()),
    "waves": ("benefit_score", "continuous", {"score": "gaussian", "loss": "hinge", "fixed_penalty": 1}, ()),
    "stages": ("pdwols", "continuous", {}, ("stages", "lost outcomes")),
    "incomplete": ("pdr", "count", {}, ("imputed", "lost outcomes", "weights", "trim", "compare", "disclosure")),
}
FITS = (
    {name: case for name, case in RUNS.items() if name != "incomplete"}
    | {f"{name}-paper": (name, OUTCOMES[name][0], {"variant": "paper"}, ()) for name in OUTCOMES}
    | {f"{name}-lost": (name, OUTCOMES[name][0], {}, ("lost outcomes", "weights", "clusters")) for name in OUTCOMES}
    | {f"{name}-imputed": (name, OUTCOMES[name][0], {}, ("imputed", "trim")) for name in OUTCOMES}
    | {
        f"{name}-arms": (name, OUTCOMES[name][0], {}, ("three arms",))
        for name in ("pdr", "pdwols", "benefit_score", "a_learning", "q_learning")
    }
    | {f"{name}-stages": (name, OUTCOMES[name][0], {}, ("stages",)) for name in ("pdr", "a_learning", "q_learning")}
    | {f"{name}-wide": (name, OUTCOMES[name][0], {}, ("wide",)) for name in ("pdr", "pdwols", "q_learning")}
    | {
        f"learner-{learner}": ("pdwols", "continuous", {}, ("stages", learner))
        for learner in ("lasso", "splines", "boosting")
    }
    | {
        "stages-imputed": ("pdwols", "continuous", {}, ("stages", "imputed")),
        "stages-unpenalized": ("pdwols", "continuous", {"penalty": "none"}, ("stages", "m out of n")),
        "stages-maximum": ("q_learning", "continuous", {"variant": "paper"}, ("stages",)),
        "pdr-cv": ("pdr", "count", {"tuning": "cv_1se", "exposure": "offset", "baseline": "splines"}, ()),
        "pdr-a-learning": ("pdr", "binary", {"initial": "a_learning", "refit": False}, ("clip",)),
        "pdr-ridge": ("pdr", "count", {"initial": "ridge", "tuning": "cv"}, ("forced",)),
        "pdr-trial": ("pdr", "binary", {"cutoff": 0.2}, ("known propensity",)),
        "pdr-boosting": ("pdr", "binary", {}, ("boosting",)),
        "pdwols-ipw": ("pdwols", "continuous", {"weights": "ipw", "tuning": "cv", "capacity": 0.3}, ("clip",)),
        "pdwols-adaptive": ("pdwols", "continuous", {"variant": "paper", "adaptive": True}, ("forced",)),
        "pdwols-squares": ("pdwols", "continuous", {"baseline": "squares", "cutoff_quantile": 0.4}, ("hc0",)),
        "visits-ar1": ("penalized_g", "continuous", {"correlation": "ar1", "penalty": "mcp"}, ()),
        "visits-unstructured": ("penalized_g", "continuous", {"correlation": "unstructured"}, ()),
        "visits-paper-ar1": ("penalized_g", "continuous", {"variant": "paper", "correlation": "ar1"}, ()),
        "score-a-learning": ("benefit_score", "binary", {"approach": "a_learning", "augment": True}, ()),
        "score-unpenalized": ("benefit_score", "continuous", {"penalty": "none"}, ("subgroup bootstrap",)),
        "score-elastic-net": ("benefit_score", "continuous", {"alpha": 0.5}, ("known propensity",)),
        "score-flipped": ("benefit_score", "continuous", {"loss": "flipped", "variant": "paper"}, ()),
        "score-exponential": ("benefit_score", "count", {"loss": "exponential"}, ()),
        "score-multinomial": ("benefit_score", "count", {"loss": "outcome_weighted"}, ("three arms",)),
        "score-hinge": ("benefit_score", "continuous", {"loss": "flipped_hinge"}, ()),
        "score-survival": ("benefit_score", "survival", {"loss": "squared"}, ("weights", "clusters")),
        "search-nipwe": ("value_search", "continuous", {"estimator": "nipwe"}, ()),
        "search-aipwe": ("value_search", "binary", {"estimator": "aipwe", "capacity": 0.4}, ()),
        "search-trial": ("value_search", "continuous", {"estimator": "opt2"}, ("known propensity",)),
        "search-given": ("value_search", "continuous", {"rule": {"Intercept": 60, "age": -1}}, ()),
    }
)


def simulate_registry(n=480):
    """Simulated patients with an outcome of every type. Stored runs were made from these rows."""
    rng = np.random.default_rng(7)
    z, severity, diabetes = rng.normal(size=n), rng.normal(size=n), rng.binomial(1, 0.4, n)
    treated = rng.binomial(1, expit(0.6 * z - 0.6 * severity))
    response = 0.5 * z + rng.normal(size=n)
    reached, second = rng.random(n) < 0.8, rng.binomial(1, expit(0.4 * response))
    eta = 0.2 + 0.3 * z + 0.4 * severity + treated * (0.2 - z + 0.2 * z**2 - 0.5 * diabetes)
    eta += 0.5 * reached * second * response
    years = rng.uniform(0.8, 2, n).round(2)
    event_time, censoring_time = rng.exponential(np.exp(0.5 * eta)), rng.exponential(5, n)
    return pd.DataFrame({
        "patient": [f"P{k:03}" for k in range(n)],
        "age": (60 + 10 * z).round(1),
        "region": rng.choice(["North", "South", "East"], n, p=[0.5, 0.3, 0.2]),
        "diabetes": diabetes,
        "severity": severity.round(3),
        "drug": np.where(treated, "new", "usual"),
        "three_arms": np.where(rng.random(n) < 0.3, "other", np.where(treated, "new", "usual")),
        "response": response.round(3),
        "reached": reached.astype(int),
        "second": second,
        "continuous": (eta + rng.normal(size=n)).round(3),
        "count": rng.poisson(years * np.exp(0.6 * eta)),
        "binary": rng.binomial(1, expit(1.5 * eta)),
        "survival": np.minimum(event_time, censoring_time).round(2),
        "event": (event_time <= censoring_time).astype(int),
        "years": years,
        "people": rng.integers(1, 4, n),
        "hospital": np.arange(n) // 12,
        "person": np.arange(n) // 4,
        "visit": np.arange(n) % 4,
    } | {f"noise{k}": rng.normal(size=n).round(2) for k in range(14)})  # fmt: skip


def analysed_rows(registry, outcome, features):
    """The registry with the gaps, or the few rows, that a case asks for."""
    data = registry[:90] if "wide" in features else registry
    if "lost outcomes" in features:
        data = data.assign(**{outcome: data[outcome].mask(data.index % 6 == 2)})
    if "imputed" in features:
        data = data.assign(age=data.age.mask(data.index % 9 == 0), region=data.region.mask(data.index % 160 == 1))
    return data


def plan_of(name, case):
    method, outcome, options, features = case

    def given(**by_feature):
        return {key: value for key, (feature, value) in by_feature.items() if feature in features}

    learner = next((feature for feature in features if feature in ("lasso", "splines", "boosting")), None)
    learners = {"learner": learner} if learner else {}
    first = {
        "treatment": {"column": "three_arms" if "three arms" in features else "drug", "reference": "usual"},
        "modifiers": MODIFIERS + ([f"noise{k}" for k in range(14)] if "wide" in features else []),
        "confounders": ["severity"],
        "forced": ["diabetes"] if "forced" in features else [],
        "propensity": learners | given(trim=("trim", 0.15), clip=("clip", 0.2), known=("known propensity", 0.5)),
    }
    second = {
        "treatment": {"column": "second", "reference": 0},
        "modifiers": ["response", "age"],
        "confounders": ["severity", "drug"],
        "reached": "reached",
        "propensity": learners,
    }
    by_type = {"count": {"exposure": "years"}, "survival": {"event": "event", "horizon": 2}}
    rows = {"id": "person", "time": "visit"} if method == "penalized_g" else {"id": "patient"}
    inference = given(
        resample=("m out of n", "m_out_of_n"), sandwich=("hc0", "hc0"), subgroups=("subgroup bootstrap", "bootstrap")
    )
    rows |= given(cluster=("clusters", "hospital"), weight=("weights", "people"))
    return {
        "name": name,
        "data": {"source": "extract.parquet"} | rows,
        "outcome": {"column": outcome, "type": outcome, "better": "lower" if outcome == "count" else "higher"}
        | by_type.get(outcome, {}),
        "method": {"name": method} | options,
        "inference": INFERENCE | inference | learners,
        "missing": {"imputations": 2} | given(outcome=("lost outcomes", "weight"), covariates=("imputed", "impute")),
        **({"stages": [first, second]} if "stages" in features else first),
        **given(compare=("compare", ["a_learning"]), disclosure=("disclosure", {"threshold": 11})),
    }  # fmt: skip


def fit_of(case, registry):
    """The analysis of `plan_of`, from Python."""
    method, outcome, options, features = case
    plan = plan_of("fit", case)
    data = analysed_rows(registry, outcome, features)
    stages = [
        estimators.Stage(
            data[stage["treatment"]["column"]],
            modifiers=data[stage["modifiers"]],
            confounders=data[stage["confounders"]],
            forced=stage.get("forced", ()),
            reference=stage["treatment"]["reference"],
            propensity=stage["propensity"].get("known"),
            propensity_learner=stage["propensity"].get("learner"),
            trim=stage["propensity"].get("trim"),
            clip=stage["propensity"].get("clip"),
            reached=data.get(stage.get("reached")),
        )
        for stage in plan.get("stages", [plan])
    ]
    named = plan["data"] | plan["outcome"]
    columns = {
        role: data[named[role]] for role in ("id", "time", "cluster", "weight", "exposure", "event") if role in named
    }
    estimator = getattr(estimators, CLASSES[method])
    estimator = estimator(outcome=outcome, better=named["better"], **options)
    settings = {"horizon": named.get("horizon"), "missing": plan["missing"], "inference": plan["inference"]}
    return estimator.fit_stages(data[outcome], stages, **settings, **columns)
