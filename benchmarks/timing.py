"""How every benchmark measures and prints."""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress

import psutil

from blipflow.estimators import BlipflowWarning

warnings.simplefilter("ignore", BlipflowWarning)  # simulated designs have poor overlap on purpose


def cpu_seconds(work: Callable[[], object], repeats: int = 1, rounds: int = 5, warm: bool = False) -> float:
    """CPU seconds per call: the best of several rounds, after a warm-up."""
    if not warm:
        work()
    best = float("inf")
    for _ in range(rounds):
        start = time.process_time()
        for _ in range(repeats):
            work()
        best = min(best, (time.process_time() - start) / repeats)
    return best


def peak_gigabytes(process: psutil.Popen) -> float:
    """Wait for a process to end, and give the most memory that it and its descendants held together."""
    peak = 0
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(member.memory_info().rss for member in [process, *process.children(recursive=True)]))
        time.sleep(0.1)
    return peak / 1e9


def print_table(header: list[str], rows: list[list[str]]) -> None:
    """A Markdown table, ready for the docs."""
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(row) + " |")
    print(flush=True)
