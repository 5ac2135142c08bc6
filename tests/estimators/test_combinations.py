"""Every cell of docs/combinations.md."""

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, simulate, warning_names

from blipflow.estimators import (
    PDR,
    PDWOLS,
    ALearning,
    BenefitScore,
    PenalizedG,
    PlanError,
    QLearning,
    Stage,
    ValueSearch,
)

ESTIMATORS = {
    estimator.model_fields["name"].default: estimator
    for estimator in (PDR, PDWOLS, PenalizedG, BenefitScore, ValueSearch, ALearning, QLearning)
}
HEADER, _, *ROWS = (
    [cell.strip() for cell in line.strip("|").split("|")]
    for line in (ROOT / "docs" / "combinations.md").read_text().splitlines()
    if line.startswith("|")
)
N, ROW = 600, np.arange(600)
FOLDS = {"bootstrap": 0, "folds": 2, "split": False, "subgroups": "none"}
VISITS = {"id": ROW // 3, "time": ROW % 3}


def fit(name, outcome=None, options=None, change=lambda data: {}):
    outcome = outcome or ("count" if name == "pdr" else "continuous")
    y, a, x = simulate("count" if outcome == "survival" else outcome, N, slope=-1.5, p=2)
    data = {"y": y.astype(float), "a": a, "modifiers": x, "inference": FOLDS} | (
        VISITS if name == "penalized_g" else {}
    )
    data |= {"event": ROW % 4 > 0, "horizon": 2} if outcome == "survival" else {}
    data |= change(data)
    estimator = ESTIMATORS[name](outcome=outcome, better="higher", **(options or {}))
    if "second" in data:
        stages = [Stage(data.pop(key), modifiers=x) for key in ("a", "second")]
        return estimator.fit_stages(stages=stages, **{k: v for k, v in data.items() if k != "modifiers"})
    return estimator.fit(**data)


def changed(change, warning=None, options=None):
    """The setting must have an effect on the value, and say so if it changes the data."""

    def works(name):
        result, plain = fit(name, None, options, change), fit(name)
        assert warning is None or warning in warning_names(result)
        assert np.isfinite(result.value[["estimate", "low", "high"]].to_numpy()).all()
        return not result.value.equals(plain.value)

    return works


def gives(figures, **inference):
    return lambda name: len(figures(fit(name, change=lambda _: {"inference": FOLDS | inference})).dropna()) > 0


def gaps(values):
    return values.mask(ROW % 7 == 0) if isinstance(values, pd.Series) else np.where(ROW % 7 == 0, np.nan, values)


FEATURES = {
    **{
        f"{kind.capitalize()} outcome": lambda name, kind=kind: len(fit(name, kind).value) > 0
        for kind in ("continuous", "count", "binary", "survival")
    },
    "Three or more arms": changed(lambda d: {"a": np.where(ROW % 4 == 0, 2, d["a"])}),
    "Several stages": changed(lambda _: {"second": ROW % 2}),
    "Visits": lambda name: fit(name, change=lambda _: VISITS).details.value[0] == 200,
    "Full-model intervals": gives(lambda f: f.coefficients.full_low),
    "Split-sample intervals": gives(lambda f: f.coefficients.split_low, split=True),
    "Global test": gives(lambda f: f.heterogeneity),
    "Selection rates": gives(lambda f: f.coefficients.selection_rate, bootstrap=2),
    "Verdict, calibration and targeting": gives(
        lambda f: f.calibration.merge(f.targeting, "cross").assign(v=f.verdict.gain.low)
    ),
    "Sensitivity to confounding": gives(lambda f: f.sensitivity),
    "Least worthwhile benefit": changed(lambda _: {}, options={"cutoff": 0.5}),
    "Capacity": changed(lambda _: {}, options={"capacity": 0.2}),
    "Complete cases": changed(lambda d: {"y": gaps(d["y"]), "missing": "drop"}, "missing_dropped"),
    "Weights for missing outcomes": changed(
        lambda d: {"y": gaps(d["y"]), "missing": {"outcome": "weight"}}, "outcomes_weighted"
    ),
    "Imputed covariates": changed(
        lambda d: {
            "modifiers": d["modifiers"].assign(x1=gaps(d["modifiers"].x1)),
            "missing": {"covariates": "impute", "imputations": 2},
        },
        "imputed",
    ),
    "Clusters": changed(lambda _: {"cluster": ROW // 12}),
    "Sampling weights": changed(lambda _: {"weight": 1 + ROW // 3 % 3}),
    "Trimming": changed(lambda _: {"trim": 0.25}, "trimmed"),
    "Clipping": changed(lambda _: {"clip": 0.25}, "propensity_clipped"),
    "Flexible propensity": changed(lambda _: {"propensity_learner": "splines"}),
    "Flexible outcome model": changed(lambda _: {"inference": FOLDS | {"learner": "boosting"}}),
}


def test_the_table_has_every_method_and_feature():
    assert HEADER[1:] == list(ESTIMATORS)
    assert [row[0] for row in ROWS] == list(FEATURES)


@pytest.mark.parametrize(
    ("feature", "name", "cell"), [(row[0], *pair) for row in ROWS for pair in zip(HEADER[1:], row[1:], strict=True)]
)
def test_cell(feature, name, cell):
    if cell == "no":
        with pytest.raises(PlanError):
            FEATURES[feature](name)
    else:
        assert FEATURES[feature](name) == {"yes": True, "null": False}[cell]
