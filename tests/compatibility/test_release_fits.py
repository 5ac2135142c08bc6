"""Fits agree with those that release 8108770 gave on the same simulated rows."""

import json
import lzma
import math

import pandas as pd
import pytest
from cases import EVERY_METHOD, FITS, fit_of, stored_form
from helpers import RELEASE

TOLERANCE = 1e-9


@pytest.fixture(scope="module")
def stored():
    with lzma.open(RELEASE / "fits.json.xz") as file:
        return json.load(file)


@pytest.fixture(scope="module")
def registry():
    return pd.read_parquet(RELEASE / "registry.parquet")


def differences(old, new, where=""):
    """Whatever the release gave must come out again. A later release may add keys beside it."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            yield from differences(old[key], new.get(key, "absent"), f"{where}.{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for position, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{where}[{position}]")
    elif not same_value(old, new):
        yield f"{where}: {new!r}, not {old!r}"


def same_value(old, new):
    if not (isinstance(old, float) and isinstance(new, float)):
        return old == new
    return (math.isnan(old) and math.isnan(new)) or math.isclose(old, new, rel_tol=TOLERANCE, abs_tol=TOLERANCE)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in EVERY_METHOD else pytest.mark.slow) for name in FITS]
)
def test_a_fit_agrees_with_the_release(name, stored, registry):
    assert list(differences(stored[name], stored_form(fit_of(FITS[name], registry), registry))) == []


def test_a_small_change_would_be_noticed(stored):
    old = stored["pdr-count"]["tables"]["value"]
    assert list(differences(old, old | {"low": [value + 1e-8 for value in old["low"]]}))
