"""A simulated study with any set of features switched on, and what should come of it, worked out by hand.

Its nuisance models are the simple ones, which can be.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeRegressor

from blipflow.estimators import PDR, PDWOLS, ALearning, BenefitScore, PenalizedG, QLearning, Stage, ValueSearch

ESTIMATORS = {
    "pdr": PDR,
    "pdwols": PDWOLS,
    "penalized_g": PenalizedG,
    "benefit_score": BenefitScore,
    "value_search": ValueSearch,
    "a_learning": ALearning,
    "q_learning": QLearning,
}
N_ROWS = 600
ROWS_PER_CLUSTER = 30
TRIM = 0.15
CLIP = 0.25
CUTOFF = 0.5
CAPACITY = 0.2
HORIZON = 2.0
MODIFIERS = ["x1", "x2", "noise", "sex"]
CONFOUNDERS = ["hormone", "distance"]
PROPENSITY_TERMS = ["x1", "preference", "distance"]
VALUE = {"bootstrap": 0, "folds": 2, "split": False, "subgroups": "none", "learner": "linear"}
STAGE_ARGUMENTS = ["confounders", "forced", "propensity", "propensity_terms", "propensity_learner", "trim", "clip"]


class MiddleClassifier(ClassifierMixin, BaseEstimator):
    """A user's learner whose predictions are known: 0.1 in the middle of the last column, and 0.5 elsewhere."""

    def fit(self, covariates, arm, sample_weight=None):
        self.classes_ = np.unique(arm)
        return self

    def predict_proba(self, covariates):
        propensity = np.where(np.abs(covariates[:, -1]) < 0.5, 0.1, 0.5)
        return np.column_stack([1 - propensity, propensity])


def logistic_probabilities(covariates, classes, weights):
    """Maximum likelihood, by scikit-learn: shape (rows, classes)."""
    model = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
    return model.fit(covariates, classes, sample_weight=weights).predict_proba(covariates)


def true_effects(patients):
    """The effects of arms 1 and 2 on the link scale. Only x1 and x2 modify them."""
    return pd.DataFrame({1: 0.3 - 1.2 * patients.x1, 2: 1.2 * patients.x2 - 0.3})


@dataclass(frozen=True)
class Study:
    """One method, one type of outcome, and the names of the features that are on."""

    method: str
    outcome: str
    features: tuple[str, ...] = ()

    def __str__(self):
        return "-".join([self.method, self.outcome, *self.features])

    def has(self, *features):
        """Whether any of these is on."""
        return any(feature in self.features for feature in features)

    @property
    def n_arms(self):
        return 3 if self.has("three_arms") else 2

    @property
    def has_visits(self):
        return self.method == "penalized_g" or self.has("visits")

    @property
    def is_exact(self):
        """False with a cross-fitted lasso, whose folds follow the data, or the weak ridge of the missingness model."""
        return not self.has("named_learner", "outcome_weights")

    # The data

    @cached_property
    def complete(self):
        """The data before any value goes missing."""
        rng = np.random.default_rng(0)
        row = np.arange(N_ROWS)
        data = pd.DataFrame(rng.normal(size=(N_ROWS, 4)), columns=["x1", "x2", "noise", "preference"])
        data["sex"] = rng.integers(2, size=N_ROWS).astype(float)
        # The hormone gives sex away, so that imputation must recover the very values that were lost.
        data["hormone"] = data.sex + rng.uniform(-0.1, 0.1, N_ROWS)
        band = rng.integers(-1, 2, N_ROWS)
        data["distance"] = band + rng.uniform(-0.1, 0.1, N_ROWS)
        data["middle"] = band == 0
        data["id"] = row // 3
        data["time"] = row % 3
        data["cluster"] = row // ROWS_PER_CLUSTER
        # Those who benefit weigh more, so that ignoring the weights shows.
        data["weight"] = np.where(data.x1 < 0, 3, 1)
        if self.has_visits:
            data["weight"] = data.groupby("id").weight.transform("first")

        propensity = self._true_propensity(data)
        data["known"] = propensity[:, 1]
        data["a"] = (rng.random((N_ROWS, 1)) > propensity.cumsum(axis=1)).sum(axis=1)
        data["second"] = rng.binomial(1, expit(0.5 * data.x2))
        effects = true_effects(data)
        link = 0.2 + 0.5 * data.x1 + 0.3 * data.x2 + (data.a == 1) * effects[1] + (data.a == 2) * effects[2]
        if self.has("two_stages"):
            link += data.second * 0.8 * data.x2
        data["loses_outcome"] = rng.random(N_ROWS) < expit(-1.5 + data.x2)
        data["loses_sex"] = rng.random(N_ROWS) < 0.015  # too few for a flag, which the whole data would lack
        return data.assign(**self._outcome_columns(link.to_numpy(), rng))

    def _true_propensity(self, data):
        if self.has("named_learner", "own_learner"):  # a shape that a logistic regression cannot follow
            log_odds = [np.where(data.middle, -3.0, 0.0)] * 2
        else:
            log_odds = [0.8 * data.x1 + 0.4 * data.preference, -0.5 * data.x2]
        return softmax(np.column_stack([np.zeros(N_ROWS), *log_odds[: self.n_arms - 1]]), axis=1)

    def _outcome_columns(self, link, rng):
        if self.outcome == "continuous":
            return {"y": link + rng.normal(size=N_ROWS)}
        if self.outcome == "count":
            return {"y": rng.poisson(np.exp(link)).astype(float)}
        if self.outcome == "binary":
            return {"y": rng.binomial(1, expit(link)).astype(float)}
        time = rng.exponential(np.exp(link))
        censoring = rng.exponential(8, N_ROWS)
        return {"y": np.minimum(time, censoring), "event": time <= censoring}

    @property
    def missing(self):
        """The `missing` argument. Complete cases apply to whichever part no other feature handles."""
        otherwise = "drop" if self.has("complete_cases") else "stop"
        outcome = "weight" if self.has("outcome_weights") else otherwise
        if self.has("imputation"):
            return {"outcome": outcome, "covariates": "impute", "imputations": 2}
        return {"outcome": outcome, "covariates": otherwise}

    def with_gaps(self, data):
        """The data as the user has them."""
        if self.missing["outcome"] != "stop":
            data = data.assign(y=data.y.mask(data.loses_outcome))
        if self.missing["covariates"] != "stop":
            data = data.assign(sex=data.sex.mask(data.loses_sex))
        return data

    # The fits

    def estimator(self, **changes):
        options = {"baseline": "linear"}
        if self.has("cutoff"):
            options["cutoff"] = CUTOFF
        if self.has("capacity"):
            options["capacity"] = CAPACITY
        if self.has("baseline") or self.method == "penalized_g":
            options["baseline"] = "squares"
        if self.method == "value_search":
            options |= {"population": 20, "generations": 10}  # a short search, for speed
        return ESTIMATORS[self.method](outcome=self.outcome, better="higher", **options | changes)

    def _arguments(self, data):
        by_feature = {
            "trimming": {"trim": TRIM},
            "clipping": {"clip": CLIP},
            "named_learner": {"propensity_learner": "splines"},
            "own_learner": {"propensity_learner": MiddleClassifier()},
            "known_propensity": {"propensity": data.known},
            "propensity_terms": {"propensity_terms": data[PROPENSITY_TERMS]},
            "sampling_weights": {"weight": data.weight},
            "clusters": {"cluster": data.cluster},
            "forced": {"forced": ["noise"]},
            "outcome_learner": {"outcome_learner": DecisionTreeRegressor(random_state=0), "inference": VALUE},
        }
        arguments = {"confounders": data[CONFOUNDERS], "missing": self.missing}
        if not self.has("known_propensity"):
            arguments["propensity_learner"] = "logistic"
        for feature in self.features:
            arguments |= by_feature.get(feature, {})
        if self.has("compare"):
            arguments["compare"] = [self.estimator()]
        if self.has_visits:
            arguments |= {"id": data.id, "time": data.time}
        if self.outcome == "survival":
            arguments |= {"event": data.event, "horizon": HORIZON}
        return arguments

    def fit(self, data=None, estimator=None, **changes):
        """Fit with every feature on. The data, given without gaps, the estimator or any argument can be changed."""
        data = self.complete if data is None else data
        if changes.get("missing") != "stop":
            data = self.with_gaps(data)
        estimator = estimator or self.estimator()
        arguments = self._arguments(data) | changes
        if not self.has("two_stages"):
            return estimator.fit(data.y, data.a, data[MODIFIERS], **arguments)
        of_first = {name: arguments.pop(name) for name in STAGE_ARGUMENTS if name in arguments}
        first = Stage(data.a, modifiers=data[MODIFIERS], **of_first)
        second = Stage(
            data.second,
            modifiers=data[MODIFIERS],
            confounders=history(data),
            forced=of_first.get("forced", ()),
            propensity_learner="logistic",
        )
        return estimator.fit_stages(data.y, [first, second], **arguments)

    def fit_unpenalized(self, data=None, **changes):
        """Without selection, and without the tuning that would keep equivalent fits from being exactly equal."""
        return self.fit(data, self.untuned(), **changes)

    def untuned(self, **options):
        # For ratios a test decides whether a correlation is used, and copies of patients sway it.
        fixed = {"fixed_correlation": 0.3} if self.outcome == "continuous" else {"correlation": "independence"}
        untuned = {"penalized_g": fixed, "benefit_score": {"augment": False}}
        if self.outcome == "survival":
            options["loss"] = "cox"  # a pseudo-outcome depends on its folds
        return self.estimator(penalty="none", **untuned.get(self.method, {}), **options)

    @cached_property
    def fitted(self):
        return self.fit()

    @cached_property
    def unpenalized(self):
        return self.fit_unpenalized()

    @cached_property
    def valued(self):
        """The fit with its cross-fitted value."""
        return self.fitted if self.has("outcome_learner") else self.fit(inference=VALUE)

    # By hand, with nothing from blipflow

    @cached_property
    def eligible(self):
        """The rows that are not dropped as incomplete."""
        data = self.complete
        if self.missing["outcome"] == "drop":
            data = data[~data.loses_outcome]
        if self.missing["covariates"] == "drop":
            data = data[~data.loses_sex]
        return data

    @cached_property
    def analysed(self):
        """The eligible rows that are not trimmed."""
        if not self.has("trimming"):
            return self.eligible
        return self.eligible[self.unclipped_propensity(self.eligible).min(axis=1) >= TRIM]

    def weights(self, data):
        return data.weight.to_numpy(float) if self.has("sampling_weights") else np.ones(len(data))

    def unclipped_propensity(self, data):
        """Shape (rows, arms). It is exact but for the named learner, for which it is the truth that it estimates."""
        if self.has("named_learner", "known_propensity"):
            return self._true_propensity(self.complete)[data.index]
        terms = data[PROPENSITY_TERMS if self.has("propensity_terms") else MODIFIERS + CONFOUNDERS]
        if self.has("clusters"):  # each has an intercept, and a learner's prediction is one more term
            terms = terms.join(pd.get_dummies(data.cluster, prefix="cluster", drop_first=True))
            if self.has("own_learner"):
                terms = terms.join(data.middle)
        elif self.has("own_learner"):
            odds = np.where(data.middle, 0.1 / 0.9, 1.0)
            return softmax(np.log(np.column_stack([np.ones(len(data)), *[odds] * (self.n_arms - 1)])), axis=1)
        return logistic_probabilities(terms, data.a, self.weights(data))

    @cached_property
    def propensity(self):
        """That of the analysed rows. Clipping raises the low ones, and the others share what is left."""
        propensity = self.unclipped_propensity(self.analysed)
        if not self.has("clipping"):
            return propensity
        low = propensity < CLIP
        others = np.where(low, 0, propensity)
        left = 1 - CLIP * low.sum(axis=1, keepdims=True)
        return np.where(low, CLIP, left * others / others.sum(axis=1, keepdims=True))

    @cached_property
    def outcome_weights(self):
        """One over each analysed row's probability of having an outcome, and zero if it has none."""
        data = self.analysed
        if not self.has("outcome_weights"):
            return np.ones(len(data))
        covariates = data[MODIFIERS + CONFOUNDERS].to_numpy()
        blocks = [covariates, *by_arm(covariates, data.a)]
        if self.has("two_stages"):
            blocks += by_arm(np.column_stack([data[MODIFIERS], history(data)]), data.second)
        observed = ~data.loses_outcome.to_numpy()
        return observed / logistic_probabilities(np.hstack(blocks), observed, self.weights(data))[:, 1]

    def dwols(self):
        """Dynamic weighted least squares (Wallace and Moodie 2015): every stage's blip coefficients, in order."""
        data = self.analysed
        y = data.y.to_numpy()
        later = np.empty(0)
        if self.has("two_stages"):
            covariates = data[MODIFIERS].join(history(data))
            propensity = logistic_probabilities(covariates, data.second, self.weights(data))
            later = self._weighted_least_squares(y, data.second, covariates, propensity)
            effect = later[0] + data[MODIFIERS].to_numpy() @ later[1:]
            y = y + np.maximum(effect, 0) - data.second.to_numpy() * effect
        first = self._weighted_least_squares(y, data.a, data[MODIFIERS + CONFOUNDERS], self.propensity)
        return np.concatenate([first, later])

    def _weighted_least_squares(self, y, arm, covariates, propensity):
        data = self.analysed
        if self.has("baseline"):
            covariates = covariates.join(squares(covariates))
        blip = np.hstack(by_arm(data[MODIFIERS].to_numpy(), arm))
        design = np.column_stack([blip, np.ones(len(data)), covariates])
        overlap = 1 / propensity[np.arange(len(data)), arm] / (1 / propensity).sum(axis=1)
        root = np.sqrt(overlap * self.weights(data) * self.outcome_weights)
        return np.linalg.lstsq(design * root[:, None], y * root)[0][: blip.shape[1]]


def history(data):
    """The second stage's confounders: the first arm, and its product with the modifier that it has."""
    treated = (data.a == 1).astype(float)
    return data[CONFOUNDERS].assign(treated=treated, treated_x1=treated * data.x1)


def squares(covariates):
    """The square of each continuous column."""
    return (covariates.loc[:, covariates.nunique() > 2] ** 2).add_suffix("_squared")


def by_arm(covariates, arm):
    """For each arm but the reference, an intercept and the covariates, all zero outside that arm."""
    columns = np.column_stack([np.ones(len(covariates)), covariates])
    return [columns * (arm == other).to_numpy()[:, None] for other in range(1, arm.max() + 1)]
