"""The comparison of two populations."""

import numpy as np
import pandas as pd
import pytest

from blipflow.estimators.results.external.populations import Population, compare_populations, shares_of
from blipflow.estimators.spec.disclosure import Disclosure

OLD = pd.DataFrame({"age": np.arange(100.0), "site": ["North"] * 60 + ["South"] * 39 + ["Mr Smith's"], "w": 1})
NEW = pd.DataFrame({"age": np.arange(100.0) + 20, "site": ["north"] * 30 + ["south"] * 70, "w": [3] * 50 + [1] * 50})


def compared(new=NEW, weight=None, threshold=0):
    both = Population(OLD, weight), Population(new, weight)
    table = compare_populations(*both, ["age", "site"], (), Disclosure(threshold=threshold))
    return table.set_index(table.level.fillna(table.column))


def test_standardised_differences_with_rare_labels_pooled():
    table = compared()
    assert list(table.index) == ["age", "(rare)", "North", "South"]
    assert table.difference["age"] == pytest.approx(20 / OLD.age.std(ddof=0))
    assert table.difference["North"] == pytest.approx(-0.3 / np.sqrt((0.6 * 0.4 + 0.3 * 0.7) / 2))
    assert compared(weight="w")["mean"]["North"] == pytest.approx(90 / 200)


def test_small_counts_cannot_be_worked_out_even_from_imputed_copies():
    nearly_constant = NEW.assign(age=[1] * 3 + [0] * 97)
    table = compared(pd.concat([nearly_constant] * 5), threshold=10)
    assert list(table.run_mean.notna()) == [True, False, False, False]
    assert list(table["mean"].notna()) == [False, True, True, True]
    assert table.difference.isna().all()
    assert np.isnan(shares_of({"a": 95}, 100, Disclosure(threshold=10))["a"])
    assert shares_of({"a": 100}, 300, Disclosure(threshold=10)) == {"a": 0.333}
