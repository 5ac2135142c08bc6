"""The parts of a step, side by side."""

import threading

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from blipflow.estimators import PDWOLS
from blipflow.estimators.core.cores import granted, in_parts, progress
from blipflow.estimators.nuisance.boosting import boost_together
from blipflow.estimators.numerics.families import BINOMIAL
from blipflow.estimators.numerics.kernel import Design, Glm


def test_parts_run_together_only_where_cores_are_granted():
    both = threading.Barrier(2, timeout=30)
    with granted(2):
        assert in_parts(lambda part: (both.wait(), part)[1], "abcd") == list("abcd")
    assert set(in_parts(lambda _: threading.get_ident(), range(4))) == {threading.get_ident()}


def test_a_part_that_fails_fails_the_whole():
    with granted(2), pytest.raises(ZeroDivisionError):
        in_parts(lambda part: 1 / part, [2, 1, 0, 1])


def test_named_parts_are_counted_as_they_end(monkeypatch):
    said = []
    monkeypatch.setattr(progress, "info", lambda message, *values, **_: said.append(message % values))
    with granted(1):
        in_parts(abs, [1, 2], "folds")
    assert said == ["1 of 2 folds", "2 of 2 folds"]


@pytest.mark.slow
def test_a_stack_is_the_same_to_the_last_bit_on_any_number_of_cores(capfd):
    rng = np.random.default_rng(1)
    x = pd.DataFrame(rng.normal(size=(2000, 4)), columns=list("pqrs"))
    frailty = np.abs(x["p"]) + np.sin(2 * x["q"] * x["r"])
    a = rng.binomial(1, expit(frailty - 1))
    y = 2 * frailty + a * x["s"] + rng.normal(size=len(x))
    fits = []
    for n_cores in (1, 3):
        with granted(n_cores):
            fits.append(PDWOLS(better="higher").fit(y, a, x))
    assert "stack" in set(fits[0].nuisance_models["chosen"])
    pd.testing.assert_frame_equal(fits[0].coefficients, fits[1].coefficients, check_exact=True)
    assert capfd.readouterr().out == ""


def test_boosting_in_threads_leaves_standard_output_to_the_results(capfd):
    """On so few rows the trees run out of splits, of which LightGBM would warn."""
    z = np.column_stack([np.ones(180), np.random.default_rng(1).normal(size=(180, 3))])
    glm, fold = Glm(BINOMIAL, Design.plain(z), 1.0 * (z[:, 1] * z[:, 2] > 0), np.ones(180)), np.arange(180) % 5
    splits = [(glm.rows(fold != k), glm.rows(fold == k)) for k in range(5)]
    with granted(2):
        fits = boost_together(splits, [lambda design: np.zeros(len(design.z))] * 5, 1)
        predictions = in_parts(lambda fit: fit(glm.design), fits)
    assert np.corrcoef(predictions[0], glm.y)[0, 1] > 0.5
    assert capfd.readouterr().out == ""


def test_passes_over_many_rows_are_the_same_on_any_number_of_cores():
    rng = np.random.default_rng(1)
    z, arm, weights = rng.normal(size=(300_000, 3)), rng.integers(2, size=300_000), rng.random(300_000)
    design, whole = Design.interacted(z, arm, 2, np.array([[0.0], [1.0]])), np.hstack([z, arm[:, None] * z[:, :2]])

    def passes():
        return design.gram(weights), design.totals(weights), design.leverage(weights, np.zeros(5))

    with granted(3):
        shared = passes()
    gram = whole.T @ (weights[:, None] * whole)
    written_out = gram, weights @ whole, weights * np.sum(whole @ np.linalg.inv(gram) * whole, axis=1)
    for found, alone, expected in zip(shared, passes(), written_out, strict=True):
        np.testing.assert_array_equal(found, alone)
        np.testing.assert_allclose(found, expected, rtol=1e-9)
