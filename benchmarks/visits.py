"""Penalized G-estimation at registry size, and at ten times that: CPU seconds and peak memory of the fit."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from timing import cpu_seconds, print_table

from blipflow.estimators import PenalizedG

ROWS, PATIENTS, COLUMNS = 170_761, 474, 24


def simulate(scale: int) -> dict[str, object]:
    rng, n = np.random.default_rng(1), ROWS * scale
    patient = np.sort(rng.choice(PATIENTS * scale, n, p=rng.dirichlet(np.full(PATIENTS * scale, 2))))
    x = pd.DataFrame(rng.normal(size=(n, COLUMNS - 1)))
    a = rng.random(n) < 1 / (1 + np.exp(-x[0]))
    y = x[0] + x[1] + a * (1 - x[2]) + rng.normal(size=PATIENTS * scale)[patient] + rng.normal(size=n)
    return {"y": y, "a": a, "modifiers": x, "id": patient, "time": np.arange(n) - patient.searchsorted(patient)}


def measure(variant: str, scale: int) -> np.ndarray:
    fit = partial(PenalizedG(better="higher", variant=variant).fit, **simulate(scale))
    seconds = cpu_seconds(fit, 10 // scale, rounds=3)  # equally long rounds, so that both sizes meet the same noise
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak / 2**20])


def main() -> None:
    rows = []
    for variant in ("default", "paper"):
        small, large = measure(variant, 1), measure(variant, 10)
        rows.append([variant, f"{small[0]:.2f}", f"{small[1]:.0f}", *(f"{ratio:.1f}x" for ratio in large / small)])
    header = ["Variant", f"Seconds, {ROWS:,} rows", "MB", "Time at ten times the rows", "Memory"]
    print_table(header, [*rows, ["Target", "2", "", "11x", "11x"]])


if __name__ == "__main__":
    main()
