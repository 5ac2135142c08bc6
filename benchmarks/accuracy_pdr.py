"""PDR's error rate and false-positive rate on the paper's eight designs, beside its PDR1 figures."""

import sys
import warnings

import numpy as np
from timing import print_table

from blipflow.estimators import PDR, BlipflowWarning
from blipflow.estimators.simulations.pdr import PDRDesign, covariates, true_effect

# Bian et al. (2023), Tables 1 and 2: error rate and false-positive rate.
PUBLISHED = {
    PDRDesign("count", 500, 1): (0.07, 0.16),
    PDRDesign("count", 500, 2): (0.03, 0.04),
    PDRDesign("count", 1000, 1): (0.04, 0.07),
    PDRDesign("count", 1000, 2): (0.03, 0.01),
    PDRDesign("binary", 500, 1): (0.07, 0.05),
    PDRDesign("binary", 500, 2): (0.07, 0.04),
    PDRDesign("binary", 1000, 1): (0.05, 0.03),
    PDRDesign("binary", 1000, 2): (0.04, 0.03),
}


def replicate(design: PDRDesign, number: int) -> tuple[float, float, float]:
    rng = np.random.default_rng([design.n, design.scenario, number])
    fit = PDR(outcome=design.outcome, better="higher").fit(**design.draw(rng))
    test = covariates(rng, 10_000)
    error = np.mean(fit.recommend(test) != (true_effect(test) > 0))
    return error, len(set(fit.selected) - {"x1"}) / 14, "x1" not in fit.selected


def main(replicates: int = 400) -> None:
    warnings.simplefilter("ignore", BlipflowWarning)
    rows = []
    for design, (error, false_positives) in PUBLISHED.items():
        figures = np.array([replicate(design, number) for number in range(replicates)])
        mean, se = figures.mean(axis=0), figures.std(axis=0) / np.sqrt(replicates)
        ours = [f"{m:.4f} ({s:.4f})" for m, s in zip(mean, se, strict=True)]
        name = f"{design.outcome}, n = {design.n}, scenario {design.scenario}"
        rows.append([name, ours[0], str(error), ours[1], str(false_positives), f"{mean[2]:.3f}"])
    print_table(["Design", "Error rate", "Paper", "False positives", "Paper", "False negatives"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
