"""The speed of whole fits, from frames to a finished fit, beside R's CPU seconds.

Those packages are not in Debian, so their times are stated figures, taken on one thread of an idle machine.
"""

from functools import partial

import numpy as np
import pandas as pd
from registry import simulate
from timing import cpu_seconds, print_table

from blipflow.estimators import PDR, PDWOLS, PenalizedG, Stage, ValueSearch
from blipflow.estimators.simulations import value_search
from blipflow.estimators.simulations.pdwols import OneStage, TwoStages
from blipflow.estimators.simulations.penalized_g import VisitDesign


def main() -> None:
    rng = np.random.default_rng(1)
    one = OneStage(2).draw(rng)
    paper = PDWOLS(better="higher", variant="paper")

    two = TwoStages().draw(rng)
    first, second = ((stage.treatment[:800], pd.DataFrame(stage.modifiers)[:800]) for stage in two["stages"])
    x, z = first[1].iloc[:, :2], second[1].iloc[:, :2]
    stages = [
        Stage(first[0], modifiers=x[["x1"]], confounders=x),
        Stage(second[0], modifiers=z[["z1"]].assign(a1=first[0]), confounders=x, propensity_terms=z),
    ]
    plain, resampling = PDWOLS(better="higher", penalty="none"), {"bootstrap": 200, "folds": 0}
    visits = VisitDesign().draw(rng)
    repeated = {variant: PenalizedG(better="higher", variant=variant) for variant in ("default", "paper")}
    search = ValueSearch(better="higher", estimator="aipwe", main_effects=value_search.WRONG_MAIN_EFFECTS)
    large, binary = simulate(20_000, 30, "binary"), PDR(outcome="binary", better="higher")
    workloads = {
        ("Binary PDR: n = 20,000, p = 30, 100 penalties", "The authors' recipe, drgee and glmnet", 2.45, 8): (
            partial(binary.fit, large["y"], large["a"], large.filter(like="x"))
        ),
        ("AIPWE search: n = 1,000, 5 coefficients, 15,400 rules", "DynTxRegime 4.15 (923 rules)", 5.6, 200): (
            partial(search.fit, **value_search.draw(rng, 1000))
        ),
        ("pdWOLS as published: n = 500, p = 10, 100 penalties, 4 folds", "The authors' fork of sail", 12.8, 1000): (
            lambda: paper.fit_stages(**one)
        ),
        ("Two stages, n = 800, 200 bootstrap replicates", "DTRreg 2.4", 5.1, 30): (
            lambda: plain.fit_stages(two["y"][:800], stages, inference=resampling).bootstrap
        ),
    } | {
        (f"200 patients, 6 visits, 18 columns, 100 penalties, {variant} variant", "penalizedG 0.1.0", 51.7, 2000): (
            partial(estimator.fit, **visits)
        )
        for variant, estimator in repeated.items()
    }
    rows = []
    for (name, peer, peer_seconds, target), work in workloads.items():
        seconds = cpu_seconds(work, rounds=20)
        rows.append(
            [
                name,
                peer,
                str(peer_seconds),
                f"{seconds:.4f}",
                f"{peer_seconds / seconds:,.{int(target < 10)}f}x",
                f"{target:,}x",
            ]
        )
    print_table(["Workload", "Peer", "Peer s", "blipflow s", "Faster", "Target"], rows)


if __name__ == "__main__":
    main()
