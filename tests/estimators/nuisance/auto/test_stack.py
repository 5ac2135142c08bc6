import numpy as np
from numpy.testing import assert_allclose

from blipflow.estimators.nuisance.auto.additive import AdditiveLearner
from blipflow.estimators.nuisance.auto.features import Features
from blipflow.estimators.nuisance.auto.stack import MEMBERS, fit_stack
from blipflow.estimators.nuisance.learners import GlmLearner, Regression
from blipflow.estimators.numerics.cuts import Cuts, quantile_points
from blipflow.estimators.numerics.families import GAUSSIAN
from blipflow.estimators.numerics.kernel import Design, Glm

N = 2000
RNG = np.random.default_rng(0)
Z = np.column_stack([np.ones(N), RNG.normal(size=(N, 4))])
NOISE = RNG.normal(size=N)
FOLDS = np.arange(N) % 5
CUTS = Cuts.of(Z, range(1, 5), quantile_points)


def regression_of(y):
    return Regression(Glm(GAUSSIAN, Design.plain(Z), y, np.ones(N)), np.r_[0, np.ones(4)], FOLDS, cuts=CUTS)


def test_the_candidates_sums_are_those_of_their_columns():
    design = Design.interacted(Z, FOLDS % 2, 5, np.array([[0.0], [1.0]]))
    features = Features(design, CUTS, np.array([1, 3]))
    products = features.products(NOISE).ravel()
    assert_allclose(products, [NOISE @ features.feature(k)(design) for k in range(len(products))], atol=1e-8)


def test_the_additive_learner_finds_a_step_a_bend_and_a_product():
    mean = (Z[:, 1] > 0.5) + np.maximum(Z[:, 2], 0) + 0.5 * Z[:, 3] * Z[:, 4]
    regression = regression_of(mean + NOISE)
    assert np.std(AdditiveLearner().fit(regression)(regression.glm.design) - mean) < 0.15 * mean.std()


def test_boosting_takes_what_is_not_additive():
    mean = 3.0 * (Z[:, 1:4] > 0).all(axis=1)
    stack = fit_stack(regression_of(mean + 0.3 * NOISE), GlmLearner(False))
    assert stack.weights[MEMBERS.index("boosted")] > 0.7
    assert np.std(stack.held_out - mean) < np.std(stack.simple_held_out - mean) / 2


def test_a_folds_own_outcomes_do_not_reach_its_additive_predictions():
    y = Z[:, 1] ** 2 + NOISE
    held_out = Design.plain(Z[FOLDS == 0])
    fits = [fit_stack(regression_of(each), GlmLearner(False)).fits[0] for each in (y, y + 5 * (FOLDS == 0))]
    assert_allclose(fits[0][1](held_out), fits[1][1](held_out))
