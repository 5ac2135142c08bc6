"""Faults that the user can mend, and the pieces from which errors and warnings are worded.

A message names the cause and the remedy, never a patient. A count of patients stays a number (`Rows`) until the
message is shown, so that a small one can be suppressed.
"""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass

from .steps import Record


@dataclass(frozen=True)
class Rows(Record):
    """A count of rows, with whatever else would give that count away."""

    count: int
    share: float = 0.0  # of all rows
    row_numbers: tuple[int, ...] = ()  # of the first few, in the user's file
    noun: str = "row"

    @property
    def listing(self) -> str:
        """The row numbers, with an ellipsis if there are more."""
        more = ["..."] if self.count > len(self.row_numbers) > 0 else []
        return ", ".join([*map(str, self.row_numbers), *more])

    def __str__(self) -> str:
        text = counted(self.count, self.noun)
        if self.row_numbers:
            return f"{text} ({self.listing})"
        if self.share >= 0.001:  # a smaller share would read as zero
            return f"{text} ({self.share:.1%})"
        return text


@dataclass(frozen=True)
class FewerThan(Record):
    """What takes the place of `Rows` that are too few to disclose."""

    threshold: int
    noun: str = "row"

    def __str__(self) -> str:
        return f"fewer than {self.threshold} {self.noun}s"


# A message in pieces, of which the counts are not yet text.
Parts = tuple[str | Rows | FewerThan, ...]


def joined(parts: Parts) -> str:
    """A message's text."""
    return "".join(map(str, parts))


class BlipflowError(ValueError):
    """Base of every error that is the plan's or the data's fault.

    A message that counts patients is given in parts, so that a small count can be suppressed:
    `DataError("'age' is missing in ", Rows(3), ". Fill them in.")`.
    """

    def __init__(self, *parts: str | Rows | FewerThan) -> None:
        super().__init__(joined(parts))
        self.parts = parts
        # Prefect logs tracebacks, and a library's error that led to this one may quote a row of the file.
        self.__suppress_context__ = True


class PlanError(BlipflowError):
    """The analysis as specified cannot be done."""


class DataError(BlipflowError):
    """The data cannot support the analysis."""


class ConvergenceError(DataError):
    """The estimating equations have no solution that could be found."""


class ImpossibleEstimateError(DataError):
    """An estimate cannot be right, so the analysis gives none."""


class TransientError(DataError):
    """The source could not be read just now. Trying again may work."""


class BlipflowWarning(UserWarning):
    """Something was dropped, clipped or stabilised; also listed in `fit.warnings`."""


def suggestion(name: str, valid: Iterable[str]) -> str:
    """A sentence offering the nearest valid name, with a leading space; empty if none is near."""
    by_folded = {candidate.casefold(): candidate for candidate in valid}
    near = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.6)
    return f" Did you mean '{by_folded[near[0]]}'?" if near else ""


def quoted(names: Iterable[object], most: int = 8, last_word: str = "and") -> str:
    """A readable list: 'a', 'b' and 3 more."""
    items = [f"'{name}'" for name in names]
    if len(items) > most:
        items = [*items[:most], f"{len(items) - most} more"]
    return listed(items, last_word)


def listed(items: list[str], last_word: str = "and") -> str:
    """Items in a sentence: a, b and c."""
    if len(items) < 2:
        return "".join(items)
    return f"{', '.join(items[:-1])} {last_word} {items[-1]}"


def counted(count: int, noun: str) -> str:
    """A count of things that are not patients, as in '2 arms'. For patients and visits, use `Rows`."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
