"""What the terminal shows. Progress goes to standard error, results to standard output."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console
from rich.status import Status
from rich.table import Table
from rich.text import Text

from .demos import Demo

if TYPE_CHECKING:
    import pandas as pd

    from ..estimators.core.notes import Note
    from ..schemas import Summary
    from ..tasks.sources.validation import Validated


def _console(stderr: bool = False) -> Console:
    """Users' text is never read as markup, and paths are never broken across lines."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)


class _Progress(logging.Handler):
    def __init__(self, spinner: Status) -> None:
        super().__init__()
        self.spinner = spinner

    def emit(self, record: logging.LogRecord) -> None:
        step, details = record.getMessage(), vars(record)
        if details["status"] == "running":
            self.spinner.update(Text(step))
        elif details["status"] == "waiting":
            self.spinner.console.print(step, style="yellow")
        else:
            outcome = "cached" if details["status"] == "cached" else f"{details['seconds']:.1f} s"
            self.spinner.console.print(f"  {step:<20} {outcome:>7}", style="dim")


@contextmanager
def progress_display() -> Iterator[None]:
    logger = logging.getLogger("blipflow.progress")
    logger.setLevel(logging.INFO)
    logger.propagate = False
    with _console(stderr=True).status("starting") as spinner:
        logger.addHandler(handler := _Progress(spinner))
        try:
            yield
        finally:
            logger.removeHandler(handler)


def show_summary(summary: "Summary", as_json: bool) -> None:
    if as_json:
        print(summary.model_dump_json(indent=2))
        return
    console = _console()
    console.print()
    for stage, sentence in enumerate(summary.rule, 1):
        console.print(f"{f'Stage {stage}' if len(summary.rule) > 1 else 'Rule'}: {sentence}", style="bold")
    gain, verdict = summary.conclusion
    console.print(gain)
    console.print(verdict, style="bold green" if summary.verdict == "tailoring_helps" else "bold yellow")
    for warning in summary.warnings:
        console.print(f"Warning, {warning}", style="yellow")
    console.print(f"\nReport: {summary.report}")


def show_check(validated: "Validated", notes: "tuple[Note, ...]") -> None:
    console = _console()
    console.print(
        f"All {len(validated.checks)} checks passed. {validated.frame.index.nunique():,} rows would be analysed."
    )
    for note in notes:
        console.print(f"Warning, {note}", style="yellow")


def show_predictions(scores: "pd.DataFrame", notes: "tuple[Note, ...]", out: Path) -> None:
    counts = scores["recommended"].value_counts()
    arms = "".join(f"\n  {arm}: {count:,}" for arm, count in counts.items())
    _console().print(f"Scored {counts.sum():,} of {len(scores):,} rows, into {out}{arms}")
    faults = [f"{count:,} with: {note}" for note, count in scores["note"].value_counts().head(10).items()]
    for warning in (*notes, *faults):
        _console(stderr=True).print(f"Warning, {warning}", style="yellow")


def show_demo(demo: Demo, plan: Path, summary: "Summary") -> None:
    console = _console()
    if demo.truth:
        console.print(f"\nThese data are simulated, so the true rule is known: {demo.true_rule}")
        console.print(_beside_truth(demo, summary))
    console.print(f"Plan and data to copy from: {plan.parent}")


def _beside_truth(demo: Demo, summary: "Summary") -> Table:
    import pandas as pd

    table = Table("Term", box=None)
    table.add_column("True", justify="right")
    table.add_column("Recovered", justify="right")
    for row in pd.read_parquet(summary.run_dir / "tables" / "coefficients.parquet").to_dict("records"):
        true = demo.truth.get((row["stage"], row["term"]), 0)
        if true or row["selected"]:
            stage = f"stage {row['stage']}: " if len(summary.rule) > 1 else ""
            table.add_row(Text(stage + row["term"]), f"{true:.4f}", f"{row['estimate']:.4f}")
    return table
