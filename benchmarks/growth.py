"""Every method on 100,000 rows by 50 covariates and on ten times that: CPU seconds and peak memory of a fit."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
from registry import simulate
from timing import cpu_seconds, print_table

from blipflow.estimators import PDR, PDWOLS, ALearning, BenefitScore, PenalizedG, QLearning, ValueSearch

ESTIMATORS = [
    PDR(outcome="count", better="lower"),
    PDWOLS(better="lower"),
    PenalizedG(better="lower"),
    BenefitScore(outcome="continuous", better="lower"),
    ValueSearch(better="lower"),
    ALearning(outcome="continuous", better="lower"),
    QLearning(better="lower"),
]


def fitter(estimator: object, rows: int) -> Callable[[], object]:
    """Visits come ten to a patient. Value search selects nothing, so it gets five modifiers and 45 confounders."""
    data = simulate(rows, 50, estimator.outcome)
    x, visits = data.filter(like="x"), dict(zip(("id", "time"), np.divmod(np.arange(rows), 10), strict=True))
    terms = (x.iloc[:, :5], x.iloc[:, 5:]) if isinstance(estimator, ValueSearch) else (x,)
    return partial(estimator.fit, data["y"], data["a"], *terms, **visits if isinstance(estimator, PenalizedG) else {})


def peak_megabytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def growth(small: Callable[[], object], large: Callable[[], object]) -> list[str]:
    """The large fit beside ten small ones that are all kept, and beside one that is repeated.

    The ten last as long as the large one and need as much new memory, so they meet the same noise and the same cost
    of a virtual machine's first use of a page. The repeated one reuses its pages, and never pays that.
    """
    memory = peak_megabytes(small), peak_megabytes(large)  # these also warm up
    works = (large, 1), (lambda: [small() for _ in range(10)], 1), (small, 4)
    timings, start = [], time.monotonic()
    while len(timings) < 3 or time.monotonic() < start + 100:  # quick fits are the noisiest, so they get more rounds
        timings.append([cpu_seconds(work, repeats, 1, warm=True) for work, repeats in works])
    whole, ten, repeated = np.min(timings, axis=0)
    ratios = 10 * whole / ten, whole / repeated, memory[1] / memory[0]
    return [f"{ten / 10:.2f}", f"{memory[0]:,.0f}", *(f"{ratio:.1f}x" for ratio in ratios)]


def print_growth(titles: list[str], rows: list[list[str]], most_seconds: str = "") -> None:
    header = [*titles, "MB", "Tenfold rows: time", "Time, over a repeated fit", "Memory"]
    print_table(header, [*rows, ["Target", most_seconds, "", "11x", "11x", "11x"]])


def main() -> None:
    rows = [[each.name, *growth(fitter(each, 10**5), fitter(each, 10**6))] for each in ESTIMATORS]
    print_growth(["Method", "Seconds, 100,000 rows"], rows)


if __name__ == "__main__":
    main()
