"""A run's progress, on standard error."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.status import Status
from rich.text import Text

from .background import repeating
from .terminal import plain_console

_SECONDS_BETWEEN_LINES = 15.0  # in a log, which has no spinner


class _Display(logging.Handler):
    """Shows the running step and how far it has got, and prints a line for each one that ends or waits."""

    def __init__(self, spinner: Status) -> None:
        super().__init__()
        self._spinner = spinner
        self._step, self._part = "starting", ""
        self._began = self._last_line = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        """Show one record of the progress log, whose extra fields are `status` and `seconds`."""
        message, extra = record.getMessage(), vars(record)
        status = extra["status"]
        if status == "running":
            self._step, self._part = message, ""
        elif status == "part":
            self._part = f" ({message})"
        elif status == "waiting":
            self._print(message, "yellow")
        else:
            duration = "cached" if status == "cached" else f"{extra['seconds']:.1f} s"
            self._print(f"  {message:<20} {duration:>7}", "dim")
            self._began = time.monotonic()

    def refresh(self) -> None:
        """Bring the spinner up to date. Where there is none, a long step gets a line now and then."""
        now = time.monotonic()
        state = f"{self._step}{self._part}, {now - self._began:.0f} s so far"
        if self._spinner.console.is_terminal:
            self._spinner.update(Text(state))
        elif now - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._print(f"  ... {state}", "dim")

    def _print(self, line: str, style: str) -> None:
        self._spinner.console.print(line, style=style)
        self._last_line = time.monotonic()


@contextmanager
def progress_display() -> Iterator[Status]:
    """Show the steps' progress while the block runs. It is given the spinner."""
    logger = logging.getLogger("blipflow.progress")
    logger.setLevel(logging.INFO)
    logger.propagate = False
    with plain_console(stderr=True).status("starting", refresh_per_second=4) as spinner:
        display = _Display(spinner)
        logger.addHandler(display)
        try:
            with repeating(display.refresh, 0.25):
                yield spinner
        finally:
            logger.removeHandler(display)
