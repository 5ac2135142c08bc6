"""Flexible regressions for nuisance models, each giving predictions on the link scale."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .arrays import Flags, Floats, Ints
from .families import BINOMIAL, GAUSSIAN, POISSON, Family
from .kernel import Design, Glm, Grid, Moments, Solutions, elastic_net_path
from .regression import null_start
from .terms.splines import choose_knots, is_continuous, spline_basis

Predictor = Callable[[Floats], Floats]
_LASSO_GRID = Grid(30, 0.003)


@dataclass(frozen=True)
class CrossValidatedLasso:
    coef: Floats  # fitted on every row
    held_out: Floats  # one row of coefficients per fold, fitted without it
    deviance: Floats  # at each lambda


def cross_validated_lasso(glm: Glm, folds: Ints, lambdas: Floats | Grid = _LASSO_GRID) -> CrossValidatedLasso:
    """The lasso with the least held-out loss. Columns are scaled in each training set; constant ones are free."""
    least_squares, origin = glm.family is GAUSSIAN and glm.offset is None, np.zeros(glm.design.width)
    if least_squares:  # one pass over the rows then serves every fold
        origin[0] = np.average(glm.y, weights=glm.weights)
        problem = Moments.of(glm.design, glm.y - origin[0], glm.weights)
    else:
        problem = glm

    def path(part: Glm | Moments, rows: Flags, grid: Floats | Grid) -> Solutions:
        sd, start = (part.sd, None) if isinstance(part, Moments) else (part.design.sd(part.weights), null_start(part))
        factors = np.where(glm.design.source == 0, 0, np.where(sd > 1e-6, sd, np.inf))
        most_terms = max(int(np.count_nonzero(glm.weights[rows])) // 3, int(np.sum(factors == 0)) + 1)
        return elastic_net_path(part, factors, grid, start=start, most_terms=most_terms, tolerance=1e-5)

    whole, paths, losses = path(problem, folds >= 0, lambdas), [], []
    for rows in (folds == fold for fold in range(folds.max() + 1)):
        if isinstance(problem, Moments):
            training = problem - (held := Moments.of(glm.design, glm.y - origin[0], glm.weights * rows))
        else:
            training, held = replace(glm, weights=glm.weights * ~rows), glm.rows(rows)
        paths.append(coefs := path(training, ~rows, whole.lambdas).coefs)
        losses.append(held.losses(coefs) * held.weight / glm.weight if held.weight > 0 else np.zeros(len(coefs)))
    size = min(map(len, paths))
    loss = np.sum([own[:size] for own in losses], axis=0)
    best, deviance = int(np.argmin(loss)), glm.family.deviance(loss, glm.y, glm.weights)
    return CrossValidatedLasso(
        whole.coefs[best] + origin, np.array([coefs[best] for coefs in paths]) + origin, deviance
    )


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
    knots = {k: choose_knots(z[:, k], 4) for k in range(z.shape[1]) if learner == "splines" and is_continuous(z[:, k])}
    knots = {k: points for k, points in knots.items() if len(points) > 2}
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
