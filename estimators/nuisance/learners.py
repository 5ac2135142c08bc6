"""Flexible regressions for nuisance models, each giving predictions on the link scale."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.arrays import Floats, Ints
from ..numerics.families import BINOMIAL, GAUSSIAN, POISSON, Family
from ..numerics.kernel import Design, Glm
from ..numerics.lasso_cv import cross_validated_lasso
from ..numerics.splines import knots_by_column, spline_basis

Predictor = Callable[[Floats], Floats]


def learn(learner: Any, family: Family, z: Floats, y: Floats, weights: Floats, folds: Ints) -> Predictor:
    """Fit on every row. `z` starts with an intercept, and `learner` is a name or a scikit-learn estimator."""
    if learner in ("lasso", "splines"):
        expand = _expander(learner, z)
        coef = cross_validated_lasso(Glm(family, Design.plain(expand(z)), y, weights), folds).coef
        return lambda new: expand(new) @ coef
    return _from_scikit_learn(learner, family, z, y, weights)


def cross_predict(learner: Any, family: Family, z: Floats, y: Floats, weights: Floats, folds: Ints) -> Floats:
    """Each row's prediction from a model fitted without its fold."""
    if learner in ("lasso", "splines"):
        columns = _expander(learner, z)(z)
        coefs = cross_validated_lasso(Glm(family, Design.plain(columns), y, weights), folds).held_out
        return (columns @ coefs.T)[np.arange(len(y)), folds]
    predictions = np.empty(len(y))
    for fold in range(folds.max() + 1):
        predictor = _from_scikit_learn(learner, family, z, y, weights * (folds != fold))
        predictions[folds == fold] = predictor(z[folds == fold])
    return predictions


def _expander(learner: str, z: Floats) -> Predictor:
    knots = knots_by_column(z, range(z.shape[1]), 4) if learner == "splines" else {}
    return lambda new: np.hstack([new, *(spline_basis(new[:, k], points) for k, points in knots.items())])


def _from_scikit_learn(learner: Any, family: Family, z: Floats, y: Floats, weights: Floats) -> Predictor:
    from sklearn import base, ensemble  # slow to import

    rows = weights > 0
    if learner == "boosting":
        # Shallow and slow, with no random split for early stopping, so that the rows' order does not matter.
        settings: dict[str, Any] = {"max_depth": 3, "learning_rate": 0.05, "min_samples_leaf": 30, "random_state": 0}
        settings |= {"early_stopping": False, "max_iter": int(np.clip(2 * np.sqrt(rows.sum()), 30, 300))}
        loss = "poisson" if family is POISSON else "squared_error"
        classifier, regressor = ensemble.HistGradientBoostingClassifier, ensemble.HistGradientBoostingRegressor
        learner = classifier(**settings) if family is BINOMIAL else regressor(loss, **settings)
    model: Any = base.clone(learner)
    unequal = np.ptp(weights[rows]) > 0
    model.fit(z[rows, 1:], y[rows], **({"sample_weight": weights[rows] / weights[rows].mean()} if unequal else {}))

    def predict(new: Floats) -> Floats:
        mean = model.predict_proba(new[:, 1:])[:, 1] if base.is_classifier(model) else model.predict(new[:, 1:])
        if family is GAUSSIAN:
            return mean
        return family.link(np.clip(mean, 1e-6 * y.max(), 1 - 1e-6 if family is BINOMIAL else None))

    return predict
