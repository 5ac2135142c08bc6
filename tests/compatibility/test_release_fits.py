"""Fits agree with those that release 8108770 gave on the same simulated rows."""

import json
import lzma
import math

import pandas as pd
import pytest
from cases import EVERY_METHOD, FITS, fit_of, stored_form
from helpers import RELEASE

TOLERANCE = 1e-9
NEW_WARNINGS = "imbalance", "no_support", "unsupported_advice", "exact_values"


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


def without_warnings(fit, names):
    lines = [line for line in fit["summary"].split("\n") if not line.startswith(tuple(f"Warning, {n}:" for n in names))]
    return fit | {"warnings": [note for note in fit["warnings"] if note[0] not in names], "summary": "\n".join(lines)}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in EVERY_METHOD else pytest.mark.slow) for name in FITS]
)
def test_a_fit_agrees_with_the_release(name, stored, registry):
    # On wide data the release left the split intervals out in silence.
    added = [*NEW_WARNINGS, *["split_unavailable"] * name.endswith("-wide")]
    ours = without_warnings(stored_form(fit_of(FITS[name], registry), registry), added)
    if name.endswith("-survival"):
        # Corrected. Censoring ignores the covariates in these rows, so the release's values were not biased.
        old, new = (pd.DataFrame(fit["tables"]["value"]).set_index("policy") for fit in (stored[name], ours))
        fixed = old.index[old.index.str.match("always|observed")]
        assert (abs(new.estimate - old.estimate) < old.se)[fixed].all()
        if name == "benefit_score-survival":  # Cox's score never used the weights
            assert list(differences(stored[name]["rule"], ours["rule"])) == []
        return
    if name == "value_search-lost":
        # Its rule nearly treats everybody, so its in-sample value rests on a nearly singular matrix. The release's own
        # code gives other figures on another processor: by 5e-8 in the value, and 6e-6 in its standard error.
        details = stored[name]["tables"]["details"]["value"]
        assert ours["tables"]["details"]["value"] == pytest.approx(details, abs=2e-5)
        ours["tables"]["details"]["value"] = details
    assert list(differences(stored[name], ours)) == []


def test_a_small_change_would_be_noticed(stored):
    old = stored["pdr-count"]["tables"]["value"]
    assert list(differences(old, old | {"low": [value + 1e-8 for value in old["low"]]}))
