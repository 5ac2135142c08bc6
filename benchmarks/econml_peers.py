"""Beside EconML on the papers' designs: CPU seconds, and the share of new patients given the worse arm.

Every method sees the same simulated data and runs with its defaults. EconML gets the modifiers as X and every other
column as W, but is not handed the designs' deliberately wrong propensity models.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits
from timing import print_table, spread

from blipflow.estimators import PDR, PDWOLS, BenefitScore, ValueSearch
from blipflow.estimators.simulations import direct_papers, regression_papers

REPLICATES, NEW_PATIENTS = 10, 2000
Case = tuple[dict, pd.DataFrame, np.ndarray]  # the arguments of `fit`, new patients, and their true effects


def discrete(outcome: str, rng: np.random.Generator) -> Case:
    new = regression_papers.pdr_covariates(rng, NEW_PATIENTS)
    return regression_papers.PDRDesign(outcome, 500, 1).draw(rng), new, regression_papers.pdr_blip(new)


def continuous(rng: np.random.Generator) -> Case:
    data, (new, (effect,)) = (
        regression_papers.OneStageDesign(2).draw(rng),
        regression_papers.OneStageDesign(2).patients(rng, NEW_PATIENTS),
    )
    return {"y": data["y"], "a": data["stages"][0].treatment, "modifiers": data["stages"][0].modifiers}, new, effect


def has_splines(rng: np.random.Generator) -> Case:
    new, effect = direct_papers.chen_patients(rng, NEW_PATIENTS, 0)
    return direct_papers.draw_chen(rng, 1 / 6, 0), pd.DataFrame(new).add_prefix("z"), effect


def misspecified(rng: np.random.Generator) -> Case:
    new = pd.DataFrame(rng.normal(size=(NEW_PATIENTS, 4)), columns=["z1", "z2", "z3", "z4"])
    return direct_papers.draw_kang_schafer(rng, 1000), new, direct_papers.kang_schafer_half_blip(new)


DESIGNS = {
    "PDR, count, n = 500": (partial(discrete, "count"), PDR(outcome="count", better="higher")),
    "PDR, binary, n = 500": (partial(discrete, "binary"), PDR(outcome="binary", better="higher")),
    "pdWOLS, n = 500": (continuous, PDWOLS(better="higher")),
    "Benefit score, linear, n = 300": (has_splines, BenefitScore(outcome="continuous", better="higher")),
    "Benefit score, additive, n = 300": (
        has_splines,
        BenefitScore(outcome="continuous", better="higher", score="additive"),
    ),
    "Value search, n = 1,000": (
        misspecified,
        ValueSearch(better="higher", main_effects=direct_papers.WRONG_MAIN_EFFECTS),
    ),
}


def theirs(make: Callable[..., object], binary: bool, data: dict, new: pd.DataFrame) -> np.ndarray:
    x = data["modifiers"]
    others = pd.concat([x, data.get("confounders"), data.get("propensity_terms")], axis=1).drop(columns=x.columns)
    model = make(discrete_outcome=binary, random_state=1).fit(
        data["y"], data["a"], X=x, W=None if others.empty else others
    )
    return model.effect(new).ravel() > 0


def ours(estimator: object, data: dict, new: pd.DataFrame) -> np.ndarray:
    return estimator.fit(**data).recommend(new).to_numpy() == 1


def figures(draw: Callable[[np.random.Generator], Case], recommend: Callable[..., np.ndarray]) -> Iterator[str]:
    seconds, errors = [], []
    for number in range(REPLICATES):
        data, new, effect = draw(np.random.default_rng(number))
        began = time.process_time()
        errors.append(100 * np.mean(recommend(data, new) != (effect > 0)))
        seconds.append(time.process_time() - began)
    yield spread(seconds, 2)
    yield f"{np.mean(errors):.1f} ({pd.Series(errors).sem():.1f})"


def main() -> None:
    from econml.dml import CausalForestDML
    from econml.dr import SparseLinearDRLearner

    peers = partial(SparseLinearDRLearner, n_jobs=1), partial(CausalForestDML, discrete_treatment=True, n_jobs=1)
    rows, known = [], {}
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, (draw, estimator) in DESIGNS.items():
            if draw not in known:
                binary = estimator.outcome == "binary"
                known[draw] = [cell for peer in peers for cell in figures(draw, partial(theirs, peer, binary))]
            rows.append([name, *figures(draw, partial(ours, estimator)), *known[draw]])
    names = "blipflow", "SparseLinearDRLearner", "CausalForestDML"
    print_table(["Design", *(title for name in names for title in (f"{name}, s", "error %"))], rows)


if __name__ == "__main__":
    main()
