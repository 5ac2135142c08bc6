"""The candidates' inner products, beside those of their columns written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from blipflow.estimators.nuisance.auto.features import Features
from blipflow.estimators.numerics.cuts import Cuts, quantile_points
from blipflow.estimators.numerics.kernel import Design


@pytest.mark.parametrize("n_arms", [1, 3])
@pytest.mark.parametrize("n_vectors", [1, 9])
def test_products_are_those_of_the_columns(n_arms, n_vectors):
    rng = np.random.default_rng(n_arms)
    everybody = np.column_stack([np.ones(900), rng.normal(size=(900, 2)), rng.integers(2, size=900)])
    rows = rng.permutation(900)[:700]
    design = Design.interacted(everybody[rows], rng.integers(n_arms, size=700), 1, np.eye(n_arms)[:, 1:])
    candidates = Features(design, Cuts.of(everybody, range(1, 4), quantile_points).at_rows(rows), np.array([1, 3]))
    vectors = rng.normal(size=(n_vectors, 700))
    found = candidates.products_of_each(vectors).reshape(-1, n_vectors)
    columns = np.array([candidates.feature(position)(design) for position in range(len(found))])
    assert_allclose(found, columns @ vectors.T, atol=1e-9)
